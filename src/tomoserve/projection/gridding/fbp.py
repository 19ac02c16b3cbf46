"""Parallel-beam FBP by gridding, on either backend."""

from collections.abc import Callable

import numpy as np

from tomoserve.arrays import Array, on_host, to_host
from tomoserve.geometry import Geometry, Grid
from tomoserve.projection.backend import Backend
from tomoserve.projection.filters import RowFilter, overhang
from tomoserve.projection.gridding import cpu, cuda
from tomoserve.projection.gridding.plan import pays, plan_for
from tomoserve.projection.weights import ray_weights


def gridding_pays(geometry: Geometry, grid: Grid, clean_corners: bool) -> bool:
    """Whether gridding can reconstruct the scan, and faster than the backprojector."""
    if geometry.divergent or not geometry.regular:
        return False
    return pays(plan_for(geometry, grid, *overhang(geometry, grid, clean_corners)), grid)


def gridded_fbp(
    backend: Backend,
    projections: Array,
    geometry: Geometry,
    grid: Grid,
    *,
    filter: str = "ramp",
    continue_edges: bool = True,
    clean_corners: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Array:
    """As `fbp`, for a parallel beam. `progress` is told the slices done and their total."""
    before, after = overhang(geometry, grid, clean_corners)
    plan, tell = plan_for(geometry, grid, before, after), progress or (lambda done, total: None)
    weights = ray_weights(geometry)
    weights /= np.float32(geometry.pixel_mm)
    with backend.active():
        row_filter = RowFilter(
            backend,
            geometry.columns,
            filter,
            before=before,
            after=after,
            continue_edges=continue_edges,
        )
        host = backend.xp is np or on_host(projections)
        volume = (np if host else backend.xp).empty(grid.shape, np.float32)
        if backend.xp is np:
            cpu.reconstruct(to_host(projections), weights, row_filter, plan, volume, tell)
            return volume
        made = cuda.images(backend, projections, weights, row_filter, plan, grid.shape[1:])
        for row, image in enumerate(made):
            volume[row] = to_host(image) if host else image
            tell(row + 1, len(volume))
        return volume
