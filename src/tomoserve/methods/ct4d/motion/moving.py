"""A mesh's motion on a CT's grid."""

from dataclasses import dataclass

import numpy as np

from tomoserve.data import Mesh, Volume
from tomoserve.errors import InputError, LimitError
from tomoserve.methods.ct4d.motion.coordinates import (
    AXES_TO_LPS,
    LENGTH_UNITS_MM,
    VoxelCoordinates,
    check_mesh_fits,
    frame_of,
)
from tomoserve.methods.ct4d.motion.elements import (
    Tetrahedra,
    cut_into_tetrahedra,
    edges_of,
    signed_volumes,
)
from tomoserve.methods.ct4d.motion.fields import displacement_name, displacements

MAX_PHASES = 1000


@dataclass(frozen=True)
class Motion:
    """Node positions in the (z, y, x) of `frame`: `rest[node]`, and `phases[phase, node]`."""

    frame: VoxelCoordinates
    tetrahedra: Tetrahedra
    field: str
    rest: np.ndarray
    phases: np.ndarray

    def volumes(self, nodes: np.ndarray) -> np.ndarray:
        """Signed volume of each tetrahedron, in voxels, with its nodes at `nodes`."""
        return signed_volumes(edges_of(nodes, self.tetrahedra.corners))

    def check_not_inverted(self) -> None:
        """Refuse a phase in which an element has turned inside out or collapsed."""
        at_rest = self.volumes(self.rest)
        for phase, nodes in enumerate(self.phases):
            ratios = self.volumes(nodes) / at_rest
            if (inverted := ~(ratios > 1e-6)).any():
                worst = int(np.argmin(ratios))
                raise InputError(
                    f"In phase {phase}, {self.tetrahedra.name(worst)} is inverted: its volume is "
                    f"{ratios[worst]:.3g} times that at rest. Inverted in all: "
                    f"{np.unique(self.tetrahedra.owners[inverted]).size}. Check that the "
                    "displacements are in the mesh's unit and that method.accumulation is right, "
                    "or refine the simulation.",
                    "inputs.mesh",
                )


def motion_of(
    mesh: Mesh, volume: Volume, *, field: str | None, length_unit: str, axes: str, summed: bool
) -> Motion:
    """The motion that `mesh` holds. With `summed`, each step adds to those before it."""
    field = displacement_name(mesh, field)
    if len(mesh.fields[field]) > MAX_PHASES:
        raise LimitError(
            f"The mesh has {len(mesh.fields[field])} steps, and the limit is {MAX_PHASES} phases. "
            "Export fewer.",
            "inputs.mesh",
        )
    tetrahedra = cut_into_tetrahedra(mesh)
    frame = frame_of(volume)
    points = mesh.points[tetrahedra.used].astype(np.float64)
    check_mesh_fits(frame, points, length_unit, axes)
    moves = displacements(mesh, field, tetrahedra.used)
    if summed:
        moves = np.cumsum(moves, axis=0)

    def placed(values: np.ndarray) -> np.ndarray:
        in_mm = values * LENGTH_UNITS_MM[length_unit] * AXES_TO_LPS[axes]
        return tetrahedra.with_centres(frame.locate(in_mm))

    phases = np.array([placed(points + move) for move in moves])
    return Motion(frame, tetrahedra, field, placed(points), phases)
