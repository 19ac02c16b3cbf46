"""Rebins a helical scan, filters its rows, and backprojects the mean of each direction's views."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tomoserve.arrays import Array
from tomoserve.geometry import Geometry, Grid
from tomoserve.projection.backend import Backend
from tomoserve.projection.directions import Directions, Helix
from tomoserve.projection.filters import FILTER_COPIES, RowFilter, overhang
from tomoserve.projection.helical.rebinning import OVERSAMPLING, ParallelViews, Rebinning
from tomoserve.threads import map_threads

# Filtered views held at a time, and the part of them that one CPU thread keeps in its cache.
_CHUNK_BYTES, _BATCH_BYTES = 64 << 20, 256 << 10
# The share of the rows that have the full weight: the paper's Q.
_FULL_WEIGHT = 0.6
_LEAST_WEIGHT = 1e-3


def thin_slices(geometry: Geometry, grid: Grid) -> int:
    """How many slices, about a row thick, are averaged into each slice of `grid`."""
    return max(1, round(grid.slice_mm * geometry.magnification / geometry.row_mm))


def _thin(geometry: Geometry, grid: Grid) -> Grid:
    count, (slices, height, width) = thin_slices(geometry, grid), grid.shape
    return replace(grid, shape=(slices * count, height, width), slice_mm=grid.slice_mm / count)


def views_needed(geometry: Geometry, grid: Grid) -> slice:
    """The views of the scan that `weighted_fbp` reads for `grid`."""
    parallel = ParallelViews(geometry)
    return parallel.sources(parallel.serving(_thin(geometry, grid)))


def weighted_fbp(
    backend: Backend,
    projections: Array,
    geometry: Geometry,
    grid: Grid,
    *,
    filter: str,
    continue_edges: bool = True,
    clean_corners: bool = True,
    progress: Callable[[int, int], None] | None = None,
) -> Array:
    """Attenuation on the device, from the `views_needed` of the scan that `geometry` describes."""
    parallel, thin = ParallelViews(geometry), _thin(geometry, grid)
    views, directions = parallel.serving(thin), parallel.directions
    before, after = overhang(parallel.detector, grid, clean_corners)
    rows, width = geometry.rows, before + parallel.detector.columns + after
    periods = math.ceil(len(views) / directions)
    chunk = max(16, _CHUNK_BYTES // (4 * periods * rows * width) // 16 * 16)
    batch = max(1, _BATCH_BYTES // (4 * rows * width))
    if backend.xp is not np:
        fitting = backend.free_bytes() / (4 * rows * width)
        chunk = int(np.clip(fitting / (4 * periods), 1, chunk))
        batch = int(np.clip(fitting / FILTER_COPIES, 1, chunk))
    helix = _place(parallel, thin, views[0], before)

    with backend.active():
        rebin = Rebinning(backend, parallel, projections, parallel.sources(views).start)
        row_filter = RowFilter(
            backend,
            parallel.detector.columns,
            filter,
            before=before,
            after=after,
            oversampling=OVERSAMPLING,
            continue_edges=continue_edges,
        )
        volume = backend.xp.zeros(thin.shape, np.float32)
        memory = backend.xp.empty((periods * min(chunk, directions), rows, width), np.float32)

        def filter_views(part: tuple[int, np.ndarray]) -> None:
            start, numbers = part
            row_filter(rebin(numbers), memory[start : start + len(numbers)])

        for first in range(0, directions, chunk):
            lowest = np.arange(first, min(first + chunk, directions)) + views[0]
            numbers = (lowest + directions * np.arange(periods)[:, None]).ravel()
            numbers = numbers[numbers < views.stop]
            batches = ((v, numbers[v : v + batch]) for v in range(0, len(numbers), batch))
            # A GPU is the current device of this thread alone.
            list((map_threads if backend.xp is np else map)(filter_views, batches))
            turn = np.radians(parallel.angles_deg[lowest])
            heights, counts = (
                (lowest - views[0]) / directions,
                -((lowest - views.stop) // directions),
            )
            table = np.stack([np.cos(turn), np.sin(turn), heights, counts], axis=1, dtype="f4")
            backend.backproject_helix(Directions(table, helix), memory[: len(numbers)], volume)
            if progress:
                progress(first + len(lowest), directions)
        if thin.shape == grid.shape:
            return volume
        return volume.reshape(grid.shape[0], -1, *grid.shape[1:]).mean(axis=1)


def _place(parallel: ParallelViews, grid: Grid, first_view: int, before: int) -> Helix:
    """`grid` for the kernels, with heights counted from a view, and columns from `before` on."""
    scan, rise, origin = parallel.geometry, parallel.rise_mm, first_view / parallel.directions
    radius, (lowest, highest) = scan.orbit_radius_mm, parallel.interior
    z, y, x = (float(values[0]) for values in grid.coordinates_mm())
    return Helix(
        first_x=x / radius,
        first_y=y / radius,
        voxel=grid.voxel_mm / radius,
        first_height=(z - parallel.bottom_mm) / rise - origin,
        slice_height=grid.slice_mm / rise,
        axis_column=parallel.detector.axis_column + before,
        columns_per_radius=radius / parallel.detector.pixel_mm,
        centre_row=scan.source_row,
        row_height=scan.row_mm / scan.magnification / rise,
        curved=scan.curved,
        odd_side=-1 if parallel.period_deg == 180 else 1,
        rise_per_radian=scan.feed_per_turn_mm / math.tau / rise,
        fading_rows=(1 - _FULL_WEIGHT) * scan.rows / 2,
        least_weight=_LEAST_WEIGHT,
        lowest=lowest - origin,
        highest=highest - origin,
    )
