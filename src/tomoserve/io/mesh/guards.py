"""Checks made before a library is let at a mesh file."""

import math
import re
from typing import IO, Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.faults import outside, truncated
from tomoserve.io.files import File, Upload
from tomoserve.io.limits import ReadLimits

_VTK_COUNTS = re.compile(
    rb"^[ \t]*(?:POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|._COORDINATES|LOOKUP_TABLE \S++)"
    rb" ++(\d{1,30})(?: ++(\d{1,30}))?|^[a-z_]\S{0,200}+ ++(\d{1,30}) ++(\d{1,30}) ++[a-z]",
    re.MULTILINE | re.IGNORECASE,
)
_VTK_GRID = re.compile(rb"^[ \t]*DIMENSIONS((?: ++\d{1,30}){3})", re.MULTILINE | re.IGNORECASE)
# A node's position and a hexahedron's indices, and the copies made while they are generated.
_GRID_NODE_BYTES = 200


def linked_file(upload: Upload, file: File, reference: str) -> File:
    """The file of the upload that `file` names."""
    if (found := upload.follow(file, reference, "a mesh's data file")) is None:
        raise InputError(
            f"{file.name} refers to {reference[:200]}, which is missing. Send them together."
        )
    return found


def check_hdf5(root: Any, name: str, limits: ReadLimits) -> int:
    """Refuse an open HDF5 file that reaches into others. Returns the bytes that it declares."""
    import h5py

    links: list[tuple[str, Any]] = []
    root.visititems_links(lambda path, link: links.append((path, link)))
    limits.check_count(name, len(links), "objects")
    size = 0
    for path, link in links:
        if isinstance(link, h5py.ExternalLink):
            raise outside(name, "an HDF5 link")
        if isinstance(link, h5py.HardLink) and isinstance(item := root[path], h5py.Dataset):
            if item.is_virtual or item.external:
                raise outside(name, "HDF5 external or virtual storage")
            size += item.nbytes if item.shape else 0
    return size


def check_vtk(content: bytes, name: str, limits: ReadLimits) -> None:
    """Refuse counts in a legacy VTK file for which meshio would reserve memory in vain."""
    body = content.split(b"\n", 2)[-1]  # below the title, which is free text
    for first, second, components, tuples in _VTK_COUNTS.findall(body):
        if max(int(first or 0), int(second or 0), int(components or 0) * int(tuples or 0)) > len(
            body
        ):
            raise truncated(name)
    for sizes in _VTK_GRID.findall(body):
        limits.check_decoded(name, _GRID_NODE_BYTES * math.prod(map(int, sizes.split())))


def check_gmsh41(stream: IO[bytes], content: bytes, name: str, is_text: bool, width: int) -> None:
    """Refuse nodes and elements that a Gmsh 4.1 file declares and does not hold."""
    from meshio._common import num_nodes_per_cell
    from meshio.gmsh.common import _gmsh_to_meshio_type

    def take(dtype: str, count: int) -> np.ndarray:
        if count > len(content):
            raise truncated(name)
        return np.fromfile(stream, dtype, count, sep=" " if is_text else "")

    for section in re.finditer(rb"^\$(Nodes|Elements)[ \t\r]*\n", content, re.MULTILINE):
        stream.seek(section.end())
        blocks, total = map(int, take(f"u{width}", 4)[:2])
        for _ in range(blocks):
            kind, count = take("i4", 3)[2], int(take(f"u{width}", 1)[0])
            total -= count
            if section[1] == b"Nodes":
                take(f"u{width}", count)
                take("f8", 3 * count)
            else:
                take(f"u{width}", count * (1 + num_nodes_per_cell[_gmsh_to_meshio_type[kind]]))
        if total > 0 and section[1] == b"Nodes":
            raise truncated(name)
