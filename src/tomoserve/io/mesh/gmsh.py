"""Gmsh 2.2 and 4.1.

meshio keeps only the last step of a field, drops its node numbers, and fails on partitions. So the
format is read here, with meshio's table of cell types.
"""

import io
import re
from collections import defaultdict
from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.mesh.series import Snapshot, node_count
from tomoserve.io.upload.files import File

_SECTION = re.compile(rb"^\$(\w{1,40})[ \t\r]*\n", re.MULTILINE)
_FORMAT = re.compile(rb"\$MeshFormat\s+(2|2\.[012]|4\.1)\s+([01])\s+([48])")


def read_gmsh(file: File, limits: ReadLimits) -> Snapshot:
    """The mesh in one file, with every step of its node fields."""
    with file.open() as stream:
        content = stream.read()
    if (header := _FORMAT.search(content)) is None:
        raise InputError(f"{file.name} is not in Gmsh's format 2.2 or 4.1. Save it as one of them.")
    is_text, sections = header[2] == b"0", _sections(content, file.name)
    if not sections[b"Nodes"]:
        raise InputError(f"{file.name} holds no nodes. Save the fields together with their mesh.")
    if not sections[b"Elements"]:
        raise truncated(file.name)
    geometry = sections[b"Nodes"][0], sections[b"Elements"][0]
    if header[1] == b"4.1":
        size = f"u{int(header[3])}"
        tags, points = _nodes_41(_Numbers(geometry[0], is_text), size)
        elements = _elements_41(_Numbers(geometry[1], is_text), size)
    else:
        count, _, body = geometry[0].partition(b"\n")
        tags, points = _numbered_rows(body, is_text, int(count), 3)
        count, _, body = geometry[1].partition(b"\n")
        elements = _elements_22(_Numbers(body, is_text), int(count), is_text)

    order = np.argsort(tags)

    def rows_of(numbers: np.ndarray) -> np.ndarray:
        """Where the nodes with these numbers are, or -1."""
        rows = order[np.searchsorted(tags, numbers, sorter=order).clip(max=len(tags) - 1)]
        return np.where(tags[rows] == numbers, rows, -1)

    steps: dict[tuple[int, str], np.ndarray] = {}
    for index, block in enumerate(sections[b"NodeData"]):
        name, step, numbers, values = _node_data(block, is_text)
        if ((rows := rows_of(numbers)) < 0).any():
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
    return Snapshot(file.name, points, [(kind, rows_of(nodes)) for kind, nodes in elements], fields)


def _sections(content: bytes, name: str) -> dict[bytes, list[bytes]]:
    """The bodies of the sections, by their titles."""
    sections, position = defaultdict(list), 0
    while start := _SECTION.search(content, position):
        if (end := content.find(b"$End" + start[1], start.end())) < 0:
            raise truncated(name)
        sections[start[1]].append(content[start.end() : end])
        position = end + 1
    return sections


class _Numbers:
    """The numbers of a section in turn, from text or from bytes."""

    def __init__(self, body: bytes, is_text: bool) -> None:
        self._body: Any = np.array(body.split(), np.float64) if is_text else body
        self._is_text, self._position = is_text, 0

    def take(self, dtype: str, count: int) -> np.ndarray:
        start = self._position
        self._position += count * (1 if self._is_text else np.dtype(dtype).itemsize)
        if not start <= self._position <= len(self._body):
            raise EOFError
        part = self._body[start : self._position]
        values = part if self._is_text else np.frombuffer(part, dtype)
        return np.asarray(values, np.float64 if dtype == "f8" else np.int64)


def _nodes_41(numbers: _Numbers, size: str) -> tuple[np.ndarray, np.ndarray]:
    tags, points = [], []
    for _ in range(numbers.take(size, 4)[0]):
        dimensions, _, parametric = numbers.take("i4", 3).tolist()
        count, width = numbers.take(size, 1).item(), 3 + dimensions * parametric
        tags.append(numbers.take(size, count))
        points.append(numbers.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_41(numbers: _Numbers, size: str) -> list[tuple[str, np.ndarray]]:
    from meshio.gmsh import gmsh_to_meshio_type

    blocks = []
    for _ in range(numbers.take(size, 4)[0]):
        kind = gmsh_to_meshio_type[numbers.take("i4", 3)[2]]
        count, width = numbers.take(size, 1).item(), 1 + node_count(kind)
        blocks.append((kind, numbers.take(size, count * width).reshape(count, width)[:, 1:]))
    return blocks


def _elements_22(numbers: _Numbers, total: int, is_text: bool) -> list[tuple[str, np.ndarray]]:
    from meshio.gmsh import gmsh_to_meshio_type

    blocks = defaultdict(list)
    while total > 0:
        # As text, each element has its own head, and its number comes before that.
        head = numbers.take("i4", 3).tolist()
        number, count, tags = (head[1], 1, head[2]) if is_text else head
        kind = gmsh_to_meshio_type[number]
        skipped = tags + (not is_text)
        width = skipped + node_count(kind)
        blocks[kind].append(numbers.take("i4", count * width).reshape(count, width)[:, skipped:])
        total -= count
    return [(kind, np.concatenate(parts)) for kind, parts in blocks.items()]


def _node_data(block: bytes, is_text: bool) -> tuple[str, int, np.ndarray, np.ndarray]:
    """The field's name, its step, the node numbers, and their values."""
    stream = io.BytesIO(block)

    def tags() -> list[bytes]:
        return [stream.readline() for _ in range(min(int(stream.readline()), 100))]

    names, _, (step, components, count, *_) = tags(), tags(), map(int, tags())
    name = names[0].decode(errors="replace").strip().strip('"')
    return name, step, *_numbered_rows(stream.read(), is_text, count, components)


def _numbered_rows(
    body: bytes, is_text: bool, count: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The node number that begins each row, and the `width` values that follow it."""
    if is_text:
        table = np.array(body.split(), np.float64).reshape(count, 1 + width)
        return table[:, 0].astype(np.int64), table[:, 1:]
    rows = np.frombuffer(body, [("node", "i4"), ("values", "f8", (width,))], count)
    return rows["node"], rows["values"]
