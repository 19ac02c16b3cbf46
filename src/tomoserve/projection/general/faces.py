"""Any trajectory as tables: all that the general kernels, CPU or CUDA, know of a geometry.

This is the shear-warp factorisation (Lacroute and Levoy, SIGGRAPH 1994). A ray belongs to the axis
of the grid along which it runs most, so the rays of a view fall on faces of a cube about the
source. A face is parallel to the planes of voxels that its rays cross. From each plane to the face
there is therefore only a shift and a scale, which is distance-driven, separable, and needs no
gather. The face's cells are half a pixel wide. One warp a view then gives each pixel the mean of a
box of cells.

Lengths here are in voxels from the grid's corner, along the array's axes.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.orbits import rows_are_slices
from tomoserve.geometry.vectors import pixel_rays

# Edge `i` of a face's cells meets plane `l` at origin + l * drift + i * (step + l * spread).
SHEAR = np.dtype([(name, "f4") for name in ("origin", "drift", "step", "spread")])
FACE = np.dtype(
    [
        ("view", "i4"),
        ("axis", "i4"),
        ("width", "i4"),  # in cells
        ("height", "i4"),
        ("sign", "f4"),  # of its rays along the axis
        ("ray", "f4", (3, 3)),  # from (column, row, 1) to the ray's direction
        # From (column, row, 1) to the place in cells, times `sign` and the ray along the axis.
        ("to_face", "f4", (2, 3)),
        ("to_detector", "f4", (3, 3)),  # from (across, down, 1) to a multiple of (column, row, 1)
        ("across", SHEAR),
        ("down", SHEAR),
    ]
)
# For each axis, those along and across the rows of its planes.
SIDES = ((2, 1), (2, 0), (1, 0))
_CELLS_PER_PIXEL = 2
# The cells blur a little, which a box this much narrower than the pixel makes up for.
_APERTURE = 0.85
# Cells around a face's pixels, for their boxes; and its steepest slope, with room for ties.
_MARGIN, _STEEPEST = 2, 1.002
_MOST_CELLS = 2**30


@dataclass(frozen=True, eq=False)
class Faces:
    table: np.ndarray
    """A `FACE` for each side of the cube that a view's rays meet, sorted by axis."""
    sizes: np.ndarray
    """The voxel's size in mm along each axis, and the aperture."""
    stacked: bool
    """Whether each detector row is one row of cells and one slice."""


def unfold(geometry: Geometry, grid: Grid) -> Faces:
    """The tables for the rays of `geometry`, on a flat detector, that can touch `grid`."""
    per_mm = np.array([1, -1, 1]) / grid.spacing_mm
    points, rays = (lines[:, ::-1] * per_mm[:, None] for lines in pixel_rays(geometry))
    points[:, :, 2] += np.divide(grid.shape, 2) - per_mm * grid.centre_mm
    stacked = rows_are_slices(geometry, grid)
    tables = [
        _faces(geometry, grid, points, rays, axis, sign, stacked)
        for axis, sign in itertools.product(range(int(stacked), 3), (1, -1))
    ]
    return Faces(np.concatenate(tables), np.array([*grid.spacing_mm, _APERTURE], "f4"), stacked)


def _faces(
    geometry: Geometry,
    grid: Grid,
    points: np.ndarray,
    rays: np.ndarray,
    axis: int,
    sign: int,
    stacked: bool,
) -> np.ndarray:
    """The faces on one side of the cube.

    A ray's place on the face is `maps` of its pixel, over `depth` of it. It then meets plane `l` at
    `start + l * drift + place * (scale + l * spread)`.
    """
    right, top = geometry.columns - 1, geometry.rows - 1
    corners = np.array([[0, right, right, 0], [0, 0, top, top], [1, 1, 1, 1]])
    sides = list(SIDES[axis])
    views = np.flatnonzero((sign * rays[:, axis] @ corners).max(axis=1) > 0)
    if not geometry.divergent:
        most = np.abs(rays[views, :, 2]).max(axis=1)
        views = views[np.abs(rays[views, axis, 2]) * _STEEPEST >= most]
    points, rays = points[views], rays[views]
    rays = rays / np.abs(rays @ corners).max(axis=(1, 2))[:, None, None]
    depth, zeros = sign * rays[:, axis], np.zeros((len(views), 2))
    if geometry.divergent:
        source = _sources(geometry, grid)[views]
        maps, start, drift = rays[:, sides], source[:, sides], zeros
        scale, spread = sign * (0.5 - source[:, [axis, axis]]), zeros + sign
        low, high = (np.clip(end, -_STEEPEST, _STEEPEST) for end in _slopes(maps, depth, corners))
    else:
        drift = rays[:, sides, 2] / rays[:, [axis], 2]
        # Places are where the rays cross the plane through the world's origin, on any grid.
        origin = _in_voxels(np.zeros(3), grid)
        offsets = points - np.outer(origin, (0, 0, 1))
        maps = offsets[:, sides] - drift[..., None] * offsets[:, [axis]]
        low, high = (maps @ corners).min(axis=2), (maps @ corners).max(axis=2)
        maps = maps * depth[:, 2, None, None]
        start, scale, spread = origin[sides] + drift * (0.5 - origin[axis]), zeros + 1, zeros
    met = (low < _STEEPEST) & (high > -_STEEPEST) | (not geometry.divergent)

    middle = (low + high) / 2
    slopes = maps[..., :2] - middle[..., None] * depth[:, None, :2]
    onto = np.concatenate([maps, depth[:, None]], axis=1)
    if stacked:
        onto[:, 1] = (0, 1, 0)
    pixel = np.linalg.solve(onto, np.column_stack([middle, np.ones(len(views))])[..., None])
    # Of the depth there, but on the detector.
    depths = depth @ corners
    near = np.clip(pixel[:, 2, 0], 1 / depths.max(axis=1), 1 / depths.min(axis=1).clip(0.1))
    cell = np.linalg.norm(slopes, axis=2) * near[:, None] / _CELLS_PER_PIXEL
    cell = np.maximum(cell, 1e-30)

    # Only what the grid's shadow covers, in whole cells from the place 0.
    planes = np.array([0, grid.shape[axis] - 1])
    scales = scale[..., None] + planes * spread[..., None]
    met &= scales.max(axis=2) > 0
    starts, scales = start[..., None] + planes * drift[..., None], scales.clip(1e-9)
    ends = np.take(grid.shape, sides)[:, None] - starts
    first = np.floor(np.maximum(low / cell - _MARGIN, (-starts / scales).min(axis=2) / cell))
    count = np.ceil(np.minimum(high / cell + _MARGIN, (ends / scales).max(axis=2) / cell)) - first
    if stacked:
        first[:, 1], count[:, 1], cell[:, 1], met[:, 1] = 0, geometry.rows, 1, True
    kept = (met & (count > 0)).all(axis=1)
    if (count[kept].prod(axis=1) > _MOST_CELLS).any():
        raise InputError(
            "The detector is too large, or seen at too flat an angle. Check that the vectors are "
            "all in mm.",
            "geometry.vectors",
        )

    onto[:, :2] = maps / cell[..., None] - first[..., None] * depth[:, None]
    shears = np.stack(
        [start + first * cell * scale, drift + first * cell * spread, cell * scale, cell * spread],
        2,
    )
    if stacked:
        onto[:, 1], shears[:, 1] = (0, 1, 0), (0, 0, 1, 0)
    table = np.zeros(np.count_nonzero(kept), FACE)
    table["view"], table["axis"], table["sign"], table["ray"] = views[kept], axis, sign, rays[kept]
    table["width"], table["height"] = count[kept].T
    table["to_face"], table["to_detector"] = onto[kept, :2], np.linalg.inv(onto[kept])
    for side, name in enumerate(("across", "down")):
        table[name] = shears[kept, side].astype("f4").view(SHEAR)[:, 0]
    return table


def _in_voxels(places_mm: np.ndarray, grid: Grid) -> np.ndarray:
    """Places given as x, y and z."""
    from_centre = (places_mm[..., ::-1] - grid.centre_mm) * (1, -1, 1) / grid.spacing_mm
    return np.asarray(from_centre + np.divide(grid.shape, 2))


def _sources(geometry: Geometry, grid: Grid) -> np.ndarray:
    return _in_voxels(geometry.to_vectors()[:, :3], grid)


def _slopes(
    maps: np.ndarray, depth: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest of `maps` over `depth`, on the part of the detector that has depth."""
    places, depths = maps @ corners, (depth @ corners)[:, None]
    following, next_depths = np.roll(places, 1, axis=2), np.roll(depths, 1, axis=2)
    # Where an edge of the detector passes the horizon, the slope is endless.
    passing = places * np.abs(next_depths) + following * np.abs(depths)
    values = np.concatenate([places / depths.clip(1e-30), passing * 1e30], axis=2)
    valid = np.concatenate([depths > 0, (depths > 0) != (next_depths > 0)], axis=2)
    return values.min(2, where=valid, initial=np.inf), values.max(2, where=valid, initial=-np.inf)
