"""MED, as Salome and Code_Aster write it.

meshio fails on groups of elements, on stresses that cover only some kinds of element, and on
several second-order cells. So the few arrays that the motion needs are read here.
"""

from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.formats.hdf5 import access
from tomoserve.io.limits import ReadLimits
from tomoserve.io.mesh.guards import check_hdf5
from tomoserve.io.mesh.series import Snapshot
from tomoserve.io.upload.files import File

_KINDS = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "hexahedron": "HE8 H20 H27",
    "wedge": "PE6 P15 P18",
    "pyramid": "PY5 P13",
}
_KIND_OF = {name: kind for kind, names in _KINDS.items() for name in names.split()}


def read_med(file: File, limits: ReadLimits) -> Snapshot:
    """The mesh in one file, with every step of its node fields."""
    with access.open_file(file.source()) as root:
        size = check_hdf5(root, file.name, limits)
        limits.check_decoded(file.name, size)
        meshes = [
            state
            for mesh in root["ENS_MAA"].values()
            for state in ([mesh] if "NOE" in mesh else mesh.values())
        ]
        if len(meshes) != 1:
            raise InputError(f"{file.name} holds {len(meshes)} meshes. Save one, with its fields.")
        points = _rows(meshes[0]["NOE/COO"])
        cells = [
            (_KIND_OF[name], _rows(group["NOD"]) - 1)
            if name in _KIND_OF
            else (f"MED type {name[:8]}", np.empty((0, 0)))
            for name, group in meshes[0]["MAI"].items()
        ]
        fields = []
        for name, steps in root.get("CHA", {}).items():
            # A step is named by its number and iteration, padded with zeros.
            for nodal in (steps[step]["NOE"] for step in sorted(steps) if "NOE" in steps[step]):
                parts = [_part(root, nodal, profile, len(points)) for profile in nodal]
                size += 8 * len(points) * parts[0][1].shape[1]
                limits.check_decoded(file.name, size)
                values = np.full((len(points), parts[0][1].shape[1]), np.nan)
                for nodes, part in parts:
                    values[nodes] = part
                fields.append((name, values))
    return Snapshot(file.name, points, cells, fields)


def _read(dataset: Any) -> np.ndarray:
    return access.values("The MED file", dataset)


def _rows(dataset: Any, count: int | None = None) -> np.ndarray:
    """MED stores a table column by column."""
    return _read(dataset).reshape(-1, count or dataset.attrs["NBR"]).T


def _part(root: Any, nodal: Any, profile: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that a profile covers, and a field's values there."""
    is_whole = profile == "MED_NO_PROFILE_INTERNAL"
    nodes = np.arange(count) if is_whole else _read(root["PROFILS"][profile]["PFL"]) - 1
    return nodes, _rows(nodal[profile]["CO"], len(nodes))
