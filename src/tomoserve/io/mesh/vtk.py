"""Legacy VTK, through meshio."""

import math
import re

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.mesh.series import Snapshot, wrong_length
from tomoserve.io.upload.files import File

_COUNTS = re.compile(
    rb"^[ \t]*(?:POINTS|CELLS|CELL_TYPES|POINT_DATA|CELL_DATA|._COORDINATES|LOOKUP_TABLE \S++)"
    rb" ++(\d{1,30})(?: ++(\d{1,30}))?|^[a-z_]\S{0,200}+ ++(\d{1,30}) ++(\d{1,30}) ++[a-z]",
    re.MULTILINE | re.IGNORECASE,
)
_GRID = re.compile(rb"^[ \t]*DIMENSIONS((?: ++\d{1,30}){3})", re.MULTILINE | re.IGNORECASE)
# A node's position and a hexahedron's indices, and the copies made while they are generated.
_GRID_NODE_BYTES = 200
_TYPES = re.compile(rb"CELL_TYPES ++(\d{1,30})[ \t\r]*\n", re.IGNORECASE)
# meshio fails on any other, or leaves it out and says so on stderr.
_KNOWN_TYPES = (1, 3, 5, 7, 9, 10, 12, 13, 14, 21, 22, 23, 24, 25, 28, 29, 32, *range(68, 75))
_WRONG_LENGTH = re.compile(r'len\(points\) = (\d+), but len\(point_data\["(.*)"\]\) = (\d+)')


def read_vtk(file: File, limits: ReadLimits) -> Snapshot:
    """The mesh in one file."""
    # meshio.read would end the process on a damaged file.
    from meshio.vtk import read

    with file.open() as stream:
        body = stream.read().split(b"\n", 2)[-1]  # below the title, which is free text
    _check_counts(body, file.name, limits)
    _check_types(body, file.name)
    try:
        mesh = read(str(file.path))
    except ValueError as error:
        if not (wrong := _WRONG_LENGTH.match(str(error))):
            raise
        raise wrong_length(file.name, wrong[2], int(wrong[3]), int(wrong[1])) from None
    cells = [(block.type, block.data) for block in mesh.cells]
    return Snapshot(file.name, mesh.points, cells, list(mesh.point_data.items()))


def _check_counts(body: bytes, name: str, limits: ReadLimits) -> None:
    """Refuse counts for which meshio would reserve memory in vain."""
    for counts in _COUNTS.findall(body):
        first, second, components, tuples = (int(count or 0) for count in counts)
        if max(first, second, components * tuples) > len(body):
            raise truncated(name)
    for sizes in _GRID.findall(body):
        limits.check_decoded(name, _GRID_NODE_BYTES * math.prod(map(int, sizes.split())))


def _check_types(body: bytes, name: str) -> None:
    if (section := _TYPES.search(body)) is None:
        raise truncated(name)
    count, rest = int(section[1]), body[section.end() :]
    if body.lstrip()[:6].upper() == b"BINARY":
        types = np.frombuffer(rest, ">i4", count)
    else:
        types = np.array(rest.split(maxsplit=count)[:count], np.int64)
    if (others := np.setdiff1d(types, _KNOWN_TYPES)).size:
        raise InputError(
            f"{name} holds cells of VTK type {others[0]}, which are not read from legacy VTK "
            "files. Save it as VTU."
        )
