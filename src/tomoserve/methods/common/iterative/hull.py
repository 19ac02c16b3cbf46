"""Whether an object reaches beyond the grid, judged from its shadows on any trajectory."""

import math
from collections.abc import Callable

import numpy as np

from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.coverage import views_per_voxel
from tomoserve.geometry.vectors import projection_matrices

_ROWS, _VIEWS_A_VOXEL, _POINTS = 24, 24, 16
# A point is judged if it is seen in this share of a voxel's views, and is air if it is in light in
# this share of its own.
_SEEN_SHARE, _LIT_SHARE = 0.3, 0.03
# Shadows are smoothed over two pixels either way.
_MARGIN_PIXELS = 3


def overflows(geometry: Geometry, grid: Grid, shadow_of: Callable[[int], np.ndarray]) -> bool:
    """Whether points just outside `grid` lie in shadow in every view that sees them.

    `shadow_of` says of a detector row which `[view, column]` are in the object's shadow.
    """
    step = math.ceil(views_per_voxel(geometry) / _VIEWS_A_VOXEL)
    rows = np.unique(np.linspace(0, geometry.rows - 1, _ROWS).round().astype(int))
    shadows = np.stack([shadow_of(row)[::step] for row in rows.tolist()], axis=1)
    matrices = projection_matrices(geometry)[::step]
    column, row, depth = (matrices @ _around(geometry, grid)).swapaxes(0, 1)
    column, row = column / depth.clip(1e-9), row / depth.clip(1e-9)
    seen = (depth > 0) & (np.abs(column - (geometry.columns - 1) / 2) < geometry.columns / 2)
    views, columns = np.arange(len(matrices))[:, None], column.clip(0, geometry.columns - 1)
    if geometry.independent_slices:
        dark = shadows.max(axis=1)[views, columns.round().astype(int)]
    else:
        seen &= np.abs(row - (geometry.rows - 1) / 2) < geometry.rows / 2
        between = np.interp(row, rows, np.arange(len(rows)))
        below, above = (
            shadows[views, to(between).astype(int), columns.round().astype(int)]
            for to in (np.floor, np.ceil)
        )
        dark = below & above
    count, lit = seen.sum(axis=0), (seen & ~dark).sum(axis=0)
    judged = count >= _SEEN_SHARE * views_per_voxel(geometry) / step
    return bool((judged & (lit <= _LIT_SHARE * count)).any())


def _around(geometry: Geometry, grid: Grid) -> np.ndarray:
    """The x, y, z and 1 of points on the faces of a box a little larger than `grid`, as columns."""
    places = np.stack(np.meshgrid(*[np.linspace(-1, 1, _POINTS + 1)] * 3)).reshape(3, -1)
    places = places[:, np.abs(places[: 2 if geometry.independent_slices else 3]).max(axis=0) == 1]
    half = np.multiply(grid.shape, grid.spacing_mm)[::-1] / 2
    half += _MARGIN_PIXELS * geometry.pixel_mm / geometry.magnification
    points = places.T * half + grid.centre_mm[::-1]
    return np.vstack([points.T, np.ones(len(points))])
