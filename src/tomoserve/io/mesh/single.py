"""Formats that meshio reads whole: VTU, legacy VTK and MED."""

import re
from importlib import import_module

from tomoserve.errors import InputError
from tomoserve.io.files import File
from tomoserve.io.hdf5_access import open_file
from tomoserve.io.limits import ReadLimits
from tomoserve.io.mesh.guards import check_hdf5, check_vtk
from tomoserve.io.mesh.series import Snapshot

_VTU_COUNTS = re.compile(rb"NumberOf(?:Points|Cells)\s*=\s*[\"']\s*(\d{1,30})")
_WRONG_LENGTH = re.compile(r'len\(points\) = (\d+), but len\(point_data\["(.*)"\]\) = (\d+)')


def read_single(file: File, format: str, limits: ReadLimits) -> Snapshot:
    """The mesh in one file."""
    if format == "med":
        with open_file(file.source()) as root:
            limits.check_decoded(file.name, check_hdf5(root, file.name, limits))
    elif format == "vtk":
        with file.open() as stream:
            check_vtk(stream.read(), file.name, limits)
    elif format == "vtu":
        with file.open() as stream:
            declared = sum(map(int, _VTU_COUNTS.findall(stream.read())))
        limits.check_decoded(file.name, 32 * declared)
    try:
        # meshio.read would end the process on a damaged file.
        mesh = import_module(f"meshio.{format}").read(str(file.path))
    except ValueError as error:
        if not (wrong := _WRONG_LENGTH.match(str(error))):
            raise
        raise InputError(
            f"In {file.name}, the field '{wrong[2][:100]}' has the wrong length: {wrong[3]} rows "
            f"for {wrong[1]} nodes. Export it as node data of this same mesh."
        ) from None
    fields = [(name, values) for name, values in mesh.point_data.items() if name != "point_tags"]
    return Snapshot(file.name, mesh.points, [(c.type, c.data) for c in mesh.cells], fields)
