"""The samples that start from images."""

from pathlib import Path

import numpy as np

from tomoserve import io
from tomoserve.data import Placement, Volume
from tomoserve.geometry import Grid
from tomoserve.samples import jaw
from tomoserve.samples.chest import FIELD_MM, chest_hu
from tomoserve.samples.scans import Made

_PHASES = 6
_BREATH_MM = 22.0
# A hexahedron's corners in VTK's order, as steps along z, y and x.
_CORNERS = [(z, y, x) for z in (0, 1) for y, x in ((0, 0), (0, 1), (1, 1), (1, 0))]


def _placed(hu: np.ndarray, spacing_mm: tuple[float, float, float]) -> Volume:
    """`hu` as a CT whose first voxel is at the patient's origin."""
    positions = np.outer(np.arange(len(hu)), (0, 0, spacing_mm[0]))
    voxels, placement = np.rint(hu).astype(np.float32), Placement(positions_mm=positions)
    return Volume(voxels=voxels, spacing_mm=spacing_mm, unit="HU", placement=placement)


def _ct(path: Path, hu: np.ndarray, spacing_mm: tuple[float, float, float]) -> Path:
    io.write(_placed(hu, spacing_mm), path)
    return path


def _chest_grid(slices: int, side: int, slice_mm: float) -> Grid:
    return Grid(shape=(slices, side, side), voxel_mm=FIELD_MM / side, slice_mm=slice_mm)


def streaked_jaw() -> Volume:
    """A jaw with the streaks of its fillings."""
    return _placed(jaw.streaked_jaw_hu(), jaw.SPACING_MM)


def filled_teeth(folder: Path) -> Made:
    """That jaw as a DICOM series."""
    io.write(streaked_jaw(), folder / "jaw.zip")
    return {}, {"volume": folder / "jaw.zip"}


def noisy_chest(folder: Path) -> Made:
    """Eight slices with 60 HU of noise."""
    grid = _chest_grid(8, 256, 12)
    hu = chest_hu(grid) + np.random.default_rng(0).normal(0, 60, grid.shape)
    return {}, {"volume": _ct(folder / "noisy-chest.nii", hu, grid.spacing_mm)}


def chest_to_scan(folder: Path) -> Made:
    """A cone-beam scan of the chest."""
    grid = _chest_grid(56, 96, 4)
    distances = {"source_to_axis_mm": 1000, "source_to_detector_mm": 1500}
    job = {"geometry": {"beam": "cone", "views": 120, **distances}}
    return job, {"volume": _ct(folder / "chest.nii", chest_hu(grid), grid.spacing_mm)}


def breathing(folder: Path) -> Made:
    """The chest, and a block of hexahedra around its lungs whose lower part sinks and rises."""
    import meshio

    grid, nodes = _chest_grid(80, 96, 4), (7, 5, 9)
    shares = np.stack(np.meshgrid(*(np.linspace(0, 1, n) for n in nodes), indexing="ij"), -1)
    middle, size = (np.array(grid.shape) - 1) / 2 * grid.spacing_mm, np.array([264, 150, 270])
    points = (middle + (shares - 0.5) * size).reshape(-1, 3)[:, ::-1]
    numbers = np.arange(len(points)).reshape(nodes)
    corners = [numbers[z:, y:, x:][tuple(slice(n - 1) for n in nodes)] for z, y, x in _CORNERS]
    cells = [("hexahedron", np.stack(corners, -1).reshape(-1, 8))]
    # Below the lungs, tissue sinks unstrained. The block's top and sides are still.
    z, y, x = shares.reshape(-1, 3).T
    dome = np.sqrt(np.sin(np.pi * y) * np.sin(np.pi * x))
    sinking = np.interp(z, (1 / 6, 1), (1, 0)) * dome
    (mesh := folder / "breath").mkdir()
    for phase in range(_PHASES):
        depth = _BREATH_MM * np.sin(np.pi * phase / _PHASES) ** 2
        moved = {"displacement": np.outer(sinking, (0, 0, -depth))}
        meshio.write_points_cells(mesh / f"phase_{phase}.vtu", points, cells, point_data=moved)
    return {}, {"volume": _ct(folder / "chest.nii", chest_hu(grid), grid.spacing_mm), "mesh": mesh}
