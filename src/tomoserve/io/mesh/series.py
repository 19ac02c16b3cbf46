"""Joining what one or several files hold into one mesh with fields over time."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tomoserve.data import Mesh
from tomoserve.errors import InputError
from tomoserve.io.upload.files import natural_key

Fields = dict[str, list[np.ndarray]]

# Corner nodes come first in elements of any order. Wedges and pyramids are collapsed hexahedra.
_SOLIDS = {
    "tetra": ("tetra", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "wedge": ("hexahedron", [0, 1, 2, 2, 3, 4, 5, 5]),
    "pyramid": ("hexahedron", [0, 1, 2, 3, 4, 4, 4, 4]),
}
_FLAT = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "polygon": 0}
_SYNONYMS = {"tetrahedron": "tetra", "quadrilateral": "quad", "curve": "line"}
_COMPONENTS = ("xyz", "XYZ", "123", "012")
# `u_3`, `u_t0.5`, `disp_phase_10`, and `DEPL[3] - 0.5` from meshio's conversion of a MED file.
_NUMBERED = re.compile(
    r"(.{1,200}?)(?:\[(\d{1,9})\] - \S+"
    r"|(?:[ _@-]+(?:t|time|step|phase))?[ _=@-]*(\d{1,9}(?:\.\d+)?))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Snapshot:
    """One file. Cell types are meshio's; a field's name recurs for each of its steps."""

    name: str
    points: np.ndarray
    cells: list[tuple[str, np.ndarray]]
    fields: list[tuple[str, np.ndarray]]


def node_count(kind: str) -> int:
    """The nodes of a cell type such as `tetra` or `tetra10`."""
    family = kind.rstrip("0123456789")
    return int(kind[len(family) :] or _FLAT.get(family) or max(_SOLIDS[family][1]) + 1)


def wrong_length(file: str, field: str, rows: int, nodes: int) -> InputError:
    """The refusal of a field that does not have one row for each node."""
    return InputError(
        f"In {file}, the field '{field[:100]}' has the wrong length: {rows} rows for {nodes} "
        "nodes. Export it as node data of this same mesh."
    )


def join(snapshots: Iterable[Snapshot], format: str) -> Mesh:
    """One mesh, whose steps are those of all `snapshots` in turn."""
    remaining = iter(snapshots)
    first = next(remaining)
    cells, notes = _solid_cells(first)
    positions, by_file = [first.points], [_fields(first)]
    for snapshot in remaining:
        others = _solid_cells(snapshot)[0]
        if snapshot.points.shape != first.points.shape or not all(
            np.array_equal(cells.get(kind, ()), others.get(kind, ())) for kind in (*cells, *others)
        ):
            raise InputError(
                f"{snapshot.name} ({len(snapshot.points)} nodes) is not the same mesh as "
                f"{first.name} ({len(first.points)} nodes). Every step needs the same nodes and "
                "elements."
            )
        positions.append(snapshot.points)
        by_file.append(_fields(snapshot))
    if not by_file[0] and any(by_file):
        notes.append(f"{first.name} has no node fields, so it is the mesh at rest, not a step.")
        del by_file[0]

    # A file that lacks a field leaves an empty step, so that later ones keep their number.
    absent = [np.empty((0, 3))]
    names = dict.fromkeys(name for fields in by_file for name in fields)
    fields = {name: [step for one in by_file for step in one.get(name, absent)] for name in names}
    points = _at_rest(positions, fields, notes)
    return Mesh(points=points, cells=cells, fields=fields, format=format, notes=tuple(notes))


def _solid_cells(snapshot: Snapshot) -> tuple[dict[str, np.ndarray], list[str]]:
    blocks, passed, curved = defaultdict(list), Counter[str](), False
    for kind, nodes in snapshot.cells:
        family = kind.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
        family = _SYNONYMS.get(family, family)
        if family in _FLAT:
            passed[family] += len(nodes)
            continue
        if family not in _SOLIDS:
            raise InputError(
                f"{snapshot.name} holds cells that are not read ({kind}). Cut them into "
                "tetrahedra first."
            )
        solid, corners = _SOLIDS[family]
        blocks[solid].append(np.asarray(nodes, dtype=np.int64)[:, corners])
        curved |= nodes.shape[1] > max(corners) + 1
    if not blocks or snapshot.points.ndim != 2 or snapshot.points.shape[1] != 3:
        raise InputError(
            f"{snapshot.name} holds no tetrahedra or hexahedra"
            f"{', only ' + ', '.join(passed) if passed else ''}. Export the volume mesh, not its "
            "surface."
        )
    cells = {solid: np.concatenate(parts) for solid, parts in blocks.items()}
    if any(((nodes < 0) | (nodes >= len(snapshot.points))).any() for nodes in cells.values()):
        raise InputError(f"{snapshot.name} is damaged: an element names a node that is absent.")
    notes = ["Elements of higher order are read by their corner nodes."] * curved
    if passed:
        notes.append(
            f"{passed.total()} cells without volume are passed over ({', '.join(passed)})."
        )
    return cells, notes


def _fields(snapshot: Snapshot) -> Fields:
    """Fields as `(nodes, components)`, with components and numbered steps put together."""
    fields: Fields = {}
    for name, values in snapshot.fields:
        if values.dtype.kind in "fiu" and values.ndim and values.size:
            fields.setdefault(name.strip(), []).append(values.reshape(len(values), -1))

    for name in list(fields):
        for letters in _COMPONENTS:
            parts = [fields.get(name[:-1] + letter, []) for letter in letters]
            shapes = {(len(steps), *step.shape) for steps in parts for step in steps}
            if name.endswith(letters[0]) and all(parts) and len(shapes) == 1 == min(shapes)[2]:
                vectors = [np.hstack(steps) for steps in zip(*parts, strict=True)]
                fields.setdefault(name[:-1].rstrip(" _.:-") or "vector", vectors)

    numbered = defaultdict(list)
    for name in sorted(fields, key=natural_key):
        match = _NUMBERED.fullmatch(name)
        if match and len(fields[name]) == 1 and fields[name][0].shape[1] > 1:
            numbered[match[1]].append((float(match[2] or match[3]), name))
    for stem, members in numbered.items():
        if len(members) > 1 and stem not in fields:
            fields[stem] = [fields.pop(name)[0] for _, name in sorted(members)]
    return fields


def _at_rest(positions: list[np.ndarray], fields: Fields, notes: list[str]) -> np.ndarray:
    """The nodes at rest, also where each file holds them as they have moved."""
    positions = [np.asarray(points, dtype=np.float64) for points in positions]
    tolerance = 1e-5 * np.abs(positions[0]).max()
    if not any((np.abs(points - positions[0]) > tolerance).any() for points in positions):
        return positions[0]
    for name, steps in fields.items():
        if 0 <= len(positions) - len(steps) <= 1 and {s.shape for s in steps} == {
            positions[0].shape
        }:
            moved = positions[len(positions) - len(steps) :]
            rests = [points - step for points, step in zip(moved, steps, strict=True)]
            if all((np.abs(rest - rests[0]) <= 4 * tolerance).all() for rest in rests):
                notes.append(f"The files hold moved nodes; those at rest follow from '{name}'.")
                return rests[0]
    notes.append("The nodes move from file to file. The first file is taken as the mesh at rest.")
    name = "displacement" if "displacement" not in fields else "displacement from the first file"
    fields[name] = [points - positions[0] for points in positions]
    return positions[0]
