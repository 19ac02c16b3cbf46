"""Finding the displacements among a mesh's node fields."""

import re

import numpy as np

from tomoserve.data import Mesh
from tomoserve.errors import InputError

_FIELD = "method.displacement"
# Code_Aster's is RESU____DEPL, Abaqus's and CalculiX's U or DISP.
_USUAL_NAME = re.compile(r"disp|depl|verschieb|^(u|uh|d|deformation|motion)$")


def displacement_name(mesh: Mesh, stated: str | None) -> str:
    """The field that was named, else the one with a usual name, else the only vector field."""
    listed = ", ".join(f"'{name}'" for name in list(mesh.fields)[:20]) or "none"
    if stated is not None:
        alike = [name for name in mesh.fields if name.strip().lower() == stated.strip().lower()]
        if stated not in mesh.fields and len(alike) != 1:
            raise InputError(f"The mesh has no node field '{stated}'. It has: {listed}.", _FIELD)
        return stated if stated in mesh.fields else alike[0]

    usual = [name for name in mesh.fields if _USUAL_NAME.search(name.strip().lower())]
    vectors = [name for name, steps in mesh.fields.items() if steps[0].shape[1] == 3]
    found = [name for name in usual if name in vectors] or usual or vectors
    if not found:
        raise InputError(
            "The mesh holds no displacements: ct4d needs a node field with three components for "
            f"each phase. Its node fields are: {listed}.",
            "inputs.mesh",
        )
    if len(found) > 1:
        raise InputError(
            f"Several node fields could be the displacement: {', '.join(found[:20])}. Name one in "
            f"{_FIELD}.",
            _FIELD,
        )
    return found[0]


def displacements(mesh: Mesh, name: str, nodes: np.ndarray) -> np.ndarray:
    """The field `name` at the given nodes, as `[phase, node, xyz]` in the file's unit and axes."""
    phases = []
    for phase, values in enumerate(mesh.fields[name]):
        # Solvers with shells or beams store three rotations after the translations.
        if len(values) != len(mesh.points) or values.shape[1] not in (3, 6):
            raise InputError(
                f"In phase {phase}, the field '{name}' holds {len(values)} rows of "
                f"{values.shape[1]} values, and the mesh needs {len(mesh.points)} rows of 3: one "
                "displacement a node. Export it as node data of this same mesh.",
                _FIELD,
            )
        phases.append(values[nodes, :3])
        if (faulty := nodes[~np.isfinite(phases[-1]).all(axis=1)]).size:
            raise InputError(
                f"In phase {phase}, the field '{name}' is missing or not finite at {faulty.size} "
                f"nodes, first at node {faulty[0]} (counted from 0). Did the solver converge?",
                "inputs.mesh",
            )
    return np.array(phases, dtype=np.float64)
