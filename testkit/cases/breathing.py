"""Moving meshes for `ct4d`: blocks, the pulled cube of Villard and others, and a breathing lung."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from tomoserve.data import Mesh, Placement, Volume
from tomoserve.methods.ct4d.motion.coordinates import frame_of
from tomoserve.runtime.local import Result, run

_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
_SIX_TETRAHEDRA = np.array([(0, a, b, 6) for a, b in itertools.pairwise((1, 2, 3, 7, 4, 5, 1))])


def lattice(filled: np.ndarray, kind: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Integer nodes (x, y, z) and the cells of the boxes where `filled[x, y, z]`."""
    corners = np.argwhere(filled)[:, None] + _CORNERS
    nodes, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    cells = cells.reshape(-1, 8)
    return nodes, {kind: cells[:, _SIX_TETRAHEDRA].reshape(-1, 4) if kind == "tetra" else cells}


def moving(points: np.ndarray, cells: dict[str, np.ndarray], steps: Sequence[np.ndarray]) -> Mesh:
    steps = [np.broadcast_to(step, points.shape) for step in steps]
    return Mesh(points=points, cells=cells, fields={"displacement": steps})


def ct(hu: np.ndarray, voxel_mm: float = 1.0, origin_mm: Sequence[float] = (0, 0, 0)) -> Volume:
    positions = np.add(origin_mm, np.outer(np.arange(len(hu)), (0, 0, voxel_mm)))
    return Volume(
        voxels=hu.astype(np.float32),
        spacing_mm=(voxel_mm,) * 3,
        unit="HU",
        placement=Placement(positions_mm=positions),
    )


def simulate(volume: Volume, mesh: Mesh, device: str = "cpu", **method: object) -> Result:
    job = {"method": {"name": "ct4d", **method}, "device": device}
    return run({"volume": volume, "mesh": mesh}, job)


def pulled_cube(cells_across: int) -> tuple[Volume, np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """A 10 mm cube of water in air, and its displacement for a pull of 100%.

    Linear elasticity with Poisson's ratio 0.3: the face y = 0 is fixed, and the face y = 10 is
    pulled along y and free across.
    """
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    nodes, cells = lattice(np.ones((cells_across,) * 3, bool), "hexahedron")
    solid = skfem.MeshHex.init_tensor(*[np.linspace(0, 10, cells_across + 1)] * 3)
    basis = skfem.Basis(solid, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    fixed = basis.get_dofs(lambda x: np.isclose(x[1], 0)).all()
    pulled = basis.get_dofs(lambda x: np.isclose(x[1], 10)).all("u^2")
    u = basis.zeros()
    u[pulled] = 10
    u = skfem.solve(*skfem.condense(stiffness, x=u, D=np.append(fixed, pulled)))
    order = np.lexsort(solid.p[::-1])
    hu = np.full((28, 48, 28), -1000.0)
    hu[4:24, 4:24, 4:24] = 0
    return ct(hu, 0.5, (-1.75,) * 3), nodes * 10 / cells_across, cells, u[basis.nodal_dofs].T[order]


def voxel_mass_error_percent(image: np.ndarray, volume: Volume) -> float:
    return 100 * (1 - (image + 1000).sum(dtype=float) / (volume.array + 1000).sum(dtype=float))


def breath(points: np.ndarray, depth_mm: float, phases: int) -> list[np.ndarray]:
    """One cycle in which the lowest node sinks by `depth_mm` and the highest stays."""
    share = (points[:, 2].max() - points[:, 2]) / np.ptp(points[:, 2])
    full = np.outer(share**1.5, (0, 0, -depth_mm))
    return [full * np.sin(np.pi * phase / phases) ** 2 for phase in range(phases)]


def breathing_lung(volume: Volume, mask: np.ndarray, box=(3, 5, 5), phases: int = 10) -> Mesh:
    """Six tetrahedra for each `box` of voxels (slice, y, x) that lies mostly in `mask`."""
    share = ndimage.uniform_filter(mask.astype(np.float32), box)
    filled = share[tuple(slice(size // 2, None, size) for size in box)] >= 0.5
    nodes, cells = lattice(filled.T, "tetra")
    frame = frame_of(volume)
    points = frame.origin_mm + (nodes[:, ::-1] * box - 0.5) @ frame.steps_mm
    return moving(points, cells, breath(points, 15, phases))
