"""Gmsh 2.2 and 4.1.

meshio keeps only the last step of a field and drops its node numbers, so the node data are read
here, and meshio gets the rest.
"""

import io
import re
import tempfile

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.faults import truncated
from tomoserve.io.files import File
from tomoserve.io.limits import ReadLimits
from tomoserve.io.mesh.guards import check_gmsh41
from tomoserve.io.mesh.series import Snapshot

_DATA = re.compile(rb"^\$(Node|Element|ElementNode)Data[ \t\r]*\n", re.MULTILINE)
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)")
_NODES = re.compile(rb"^\$Nodes[ \t\r]*\n", re.MULTILINE)


def read_gmsh(file: File, limits: ReadLimits) -> Snapshot:
    """The mesh in one file, with every step of its node fields."""
    from meshio.gmsh import _gmsh22, _gmsh41, main

    with file.open() as stream:
        content = stream.read()
    header = _FORMAT.search(content)
    if header is None or header[1] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1"):
        raise InputError(f"{file.name} is not in Gmsh's format 2.2 or 4.1. Save it as one of them.")
    is_text = header[2] == b"0"
    geometry, blocks = _take_data(content, file.name)
    if (nodes := _NODES.search(geometry)) is None:
        raise InputError(f"{file.name} holds no nodes. Save the fields together with their mesh.")

    with tempfile.TemporaryFile() as rest:
        rest.write(geometry)
        if header[1] == b"4.1":
            check_gmsh41(rest, geometry, file.name, is_text, int(header[3]))
            rest.seek(nodes.end())
            tags = _gmsh41._read_nodes(rest, is_text, int(header[3]))[1] + 1
        else:
            if int(geometry[nodes.end() : nodes.end() + 40].split()[0]) > len(geometry):
                raise truncated(file.name)
            rest.seek(nodes.end())
            tags = _gmsh22._read_nodes(rest, is_text)[1].astype(np.int64)
        # meshio sizes a table by the largest node number.
        limits.check_decoded(file.name, 8 * int(tags.max()))
        rest.seek(len(geometry) - len(geometry.lstrip()))
        mesh = main.read_buffer(rest)

    order = np.argsort(tags)
    steps: dict[tuple[int, str], np.ndarray] = {}
    for index, block in enumerate(blocks):
        name, step, numbers, values = _node_data(block, is_text)
        rows = order[np.searchsorted(tags, numbers, sorter=order).clip(max=len(tags) - 1)]
        if (tags[rows] != numbers).any():
            raise InputError(
                f"In {file.name}, step {step} of '{name[:100]}' has values for nodes that the mesh "
                "lacks. Export it as node data of this same mesh."
            )
        limits.check_decoded(file.name, 8 * len(tags) * values.shape[1] * (len(steps) + 1))
        # Blocks of one step are its partitions, unless they repeat nodes.
        if (step, name) in steps and np.isfinite(steps[step, name][rows]).all():
            step += index
        steps.setdefault((step, name), np.full((len(tags), values.shape[1]), np.nan))[rows] = values
    fields = [(name, steps[step, name]) for step, name in sorted(steps)]
    return Snapshot(file.name, mesh.points, [(c.type, c.data) for c in mesh.cells], fields)


def _take_data(content: bytes, name: str) -> tuple[bytes, list[bytes]]:
    """The file without its data sections, and the body of each section of node data."""
    kept, blocks, position = [], [], 0
    while start := _DATA.search(content, position):
        closing = b"$End" + start[1] + b"Data"
        if (end := content.find(closing, start.end())) < 0:
            raise truncated(name)
        kept.append(content[position : start.start()])
        if start[1] == b"Node":
            blocks.append(content[start.end() : end])
        position = end + len(closing)
    geometry = b"".join([*kept, content[position:]])
    if b"$Nodes" in geometry and b"$EndElements" not in geometry:
        raise truncated(name)
    return geometry, blocks


def _node_data(block: bytes, is_text: bool) -> tuple[str, int, np.ndarray, np.ndarray]:
    """The field's name, its step, the node numbers, and their values."""
    stream = io.BytesIO(block)

    def tags() -> list[bytes]:
        return [stream.readline() for _ in range(min(int(stream.readline()), 100))]

    names, _, (step, components, count, *_) = tags(), tags(), map(int, tags())
    name = names[0].decode(errors="replace").strip().strip('"')
    if is_text:
        table = np.array(stream.read().split(), np.float64).reshape(count, 1 + components)
        return name, step, table[:, 0].astype(np.int64), table[:, 1:]
    rows = np.frombuffer(stream.read(), [("node", "i4"), ("values", "f8", (components,))], count)
    return name, step, rows["node"], rows["values"]
