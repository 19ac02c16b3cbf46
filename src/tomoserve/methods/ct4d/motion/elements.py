"""Cutting a mesh into tetrahedra, whose motion is affine."""

from dataclasses import dataclass

import numpy as np

from tomoserve.data import Mesh
from tomoserve.errors import InputError

_FACES = np.array(
    [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
)
# Each edge of a face, with that face's centre (8 to 13) and the cell's (14). Neighbours cut a
# shared face alike, and the 24 volumes add up to that of the trilinear cell.
_HEXAHEDRON_PIECES = np.array(
    [(face[i], face[i - 1], 8 + f, 14) for f, face in enumerate(_FACES) for i in range(4)]
)
# Volume over the cube of the longest edge, below which an element is flat and holds no tissue.
_FLAT = 1e-10


def edges_of(nodes: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The three edges from each tetrahedron's first corner: `[element, edge, axis]`."""
    return nodes[corners[:, 1:]] - nodes[corners[:, :1]]


def signed_volumes(edges: np.ndarray) -> np.ndarray:
    """Volume of each tetrahedron, positive where its edges are right-handed."""
    return np.einsum("ij,ij->i", edges[:, 0], np.cross(edges[:, 1], edges[:, 2])) / 6


@dataclass(frozen=True)
class Tetrahedra:
    """Corners that index the mesh's `used` nodes, followed by 7 added ones a hexahedron."""

    used: np.ndarray
    hexahedra: np.ndarray
    corners: np.ndarray
    owners: np.ndarray
    """For each, the file's element: its tetrahedra count first, then its hexahedra."""
    tetra_count: int

    def with_centres(self, values: np.ndarray) -> np.ndarray:
        """Values `[node, xyz]` of the used nodes, and then of the added ones."""
        cells = values[self.hexahedra]
        added = np.concatenate([cells[:, _FACES].mean(axis=2), cells.mean(1, keepdims=True)], 1)
        return np.concatenate([values, added.reshape(-1, 3)])

    def name(self, index: int) -> str:
        """The element of the file that tetrahedron `index` belongs to."""
        owner = int(self.owners[index])
        if owner < self.tetra_count:
            return f"tetrahedron {owner} (counted from 0)"
        return f"hexahedron {owner - self.tetra_count} (counted from 0)"


def cut_into_tetrahedra(mesh: Mesh) -> Tetrahedra:
    """The mesh's volume elements, without flat ones. Either handedness is accepted."""
    tetra = np.asarray(mesh.cells.get("tetra", ()), np.int64).reshape(-1, 4)
    hexahedra = np.asarray(mesh.cells.get("hexahedron", ()), np.int64).reshape(-1, 8)
    used, renumbered = np.unique(np.append(tetra, hexahedra), return_inverse=True)
    if not used.size or used[0] < 0 or used[-1] >= len(mesh.points):
        raise InputError(
            "The mesh needs tetrahedra or hexahedra whose nodes are all among its points.",
            "inputs.mesh",
        )
    if not np.isfinite(mesh.points[used]).all():
        raise InputError("Some of the mesh's coordinates are not finite.", "inputs.mesh")
    hexahedra = renumbered[tetra.size :].reshape(-1, 8)
    added = len(used) + np.arange(7 * len(hexahedra)).reshape(-1, 7)
    pieces = np.hstack([hexahedra, added])[:, _HEXAHEDRON_PIECES].reshape(-1, 4)
    corners = np.concatenate([renumbered[: tetra.size].reshape(-1, 4), pieces])
    owners = np.append(np.arange(len(tetra)), len(tetra) + np.arange(len(pieces)) // 24)
    whole = Tetrahedra(used, hexahedra, corners, owners, len(tetra))

    edges = edges_of(whole.with_centres(mesh.points[used].astype(np.float64)), corners)
    volumes = signed_volumes(edges)
    solid = np.abs(volumes) > _FLAT * np.abs(edges).max(axis=(1, 2)) ** 3
    if not solid.any():
        raise InputError("Every element of the mesh is flat.", "inputs.mesh")
    signs = (np.sign(volumes) * solid)[len(tetra) :].reshape(-1, 24)
    if (twisted := np.flatnonzero(np.ptp(signs, axis=1) == 2)).size:
        raise InputError(
            f"At rest, {whole.name(len(tetra) + 24 * twisted[0])} is twisted or partly inverted. "
            "Check its shape, and that its nodes go round one face and then the opposite one.",
            "inputs.mesh",
        )
    return Tetrahedra(used, hexahedra, corners[solid], owners[solid], len(tetra))
