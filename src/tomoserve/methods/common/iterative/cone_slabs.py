"""Cutting a cone-beam job into overlapping slabs along the axis.

A slab takes every ray that crosses its slices or their halo, and solves for all the slices that
these rays cross. So each ray is explained in full, and the slab's own slices have all their rays.
What little the cut changes depends on where it is, so the job alone decides that.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial

import numpy as np

from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.coverage import field_radius_mm, z_range_mm
from tomoserve.geometry.near_circle import StandIn, stand_in

Range = tuple[int, int]

# For each doubling of a job past these bytes, the overlaps may add so much of its work again, up to
# the most in all.
_SMALL_BYTES, _WORK_PER_DOUBLING, _MOST_WORK = 2 << 30, 0.5, 3.0
# Slabs are made no smaller than need be for the lesser of this share of the job, and these bytes.
_ENOUGH_SHARE, _ENOUGH_BYTES = 0.2, 8 << 30
# A cut pays where its largest slab needs at most this share of the job's memory.
_PAYING_SHARE = 0.7
_COUNTS = (2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


@dataclass(frozen=True)
class Window:
    """What one slab solves for and reads. `slices` count from the grid's first, and may pass it."""

    slices: Range
    views: Range
    rows: Range


class ConeSlabs:
    """The slabs of `grid`, for a method that holds `copies` of its volume and its projections.

    `halo` counts slices. `radius_mm` is the object's, where that reaches beyond the grid.
    """

    def __init__(
        self,
        geometry: Geometry,
        grid: Grid,
        copies: tuple[float, float],
        halo: int,
        radius_mm: float = 0.0,
    ) -> None:
        self._length, self._views = grid.shape[0], geometry.shape[0]
        self._slice_bytes = 4 * copies[0] * math.prod(grid.shape[1:])
        self._row_bytes = 4 * copies[1] * geometry.columns
        self._starts, self._stops = ([end] * (self._length + 1) for end in _ends(geometry, grid))
        self._falling = False
        self.separable = bool(like := stand_in(geometry, grid))
        """Whether rows or views go with slices. They do not on a free trajectory."""
        if not like:
            return
        source = like.geometry.source_z_mm()
        self._falling = bool(source[0] > source[-1])
        # Where a window starts depends only on where its part starts, and likewise for the stop.
        self._starts, self._stops = (_reach(like, halo, radius_mm, side) for side in (-1, 1))

    def window(self, part: Range) -> Window:
        """The window of the slices `part`."""
        slices, (first, last), rows = zip(self._starts[part[0]], self._stops[part[1]], strict=True)
        # A slab may lie between the turns of a steep helix, and still needs a view.
        first = min(first, last - 1)
        views = (self._views - last, self._views - first) if self._falling else (first, last)
        return Window(slices, views, rows)

    def memory_bytes(self, start: int, stop: int) -> int:
        """What the slab of the slices `start` to `stop` holds."""
        ends = zip(self._starts[start], self._stops[stop], strict=True)
        slices, views, rows = (last - first for first, last in ends)
        return int(slices * self._slice_bytes + views * rows * self._row_bytes)

    def parts(self, count: int | None = None) -> list[Range]:
        """Up to `count` ranges of equal cost. By default as many as pay, which may be one."""
        if not self.separable:
            return [(0, self._length)]
        if count:
            return self._balanced(count)
        whole, best = self.memory_bytes(0, self._length), [(0, self._length)]
        allowed = min(_MOST_WORK, 1 + _WORK_PER_DOUBLING * math.log2(whole / _SMALL_BYTES))
        for parts in map(self._balanced, _COUNTS):
            # The work of a slab grows much as its memory does.
            sizes = [self.memory_bytes(*part) for part in parts]
            if sum(sizes) > allowed * whole:
                break
            if max(sizes) <= _PAYING_SHARE * whole:
                best = parts
            if max(sizes) <= min(_ENOUGH_SHARE * whole, _ENOUGH_BYTES):
                break
        return best

    def fewest_within(self, available: int) -> int | None:
        """A small number of slabs of which each needs at most so many bytes, if there is one."""
        for count in _COUNTS:
            if max(self.memory_bytes(*part) for part in self.parts(count)) <= available:
                return count
        return None

    def _balanced(self, count: int) -> list[Range]:
        """The cut into at most `count` parts whose largest is the smallest, within a thousandth."""
        low, high, best = 0.0, float(self.memory_bytes(0, self._length)), [(0, self._length)]
        while count > 1 and high - low > 1e-3 * high and high > 1:
            limit, start = (low + high) / 2, 0
            parts: list[Range] = []
            while start < self._length and len(parts) < count:
                stops = range(start + 1, self._length + 1)
                size = max(1, bisect_right(stops, limit, key=partial(self.memory_bytes, start)))
                parts.append((start, start + size))
                start += size
            if start == self._length:
                high, best = limit, parts
            else:
                low = limit
        return best


def _ends(geometry: Geometry, grid: Grid) -> list[list[int]]:
    return [[0, 0, 0], [grid.shape[0], geometry.shape[0], geometry.rows]]


def _reach(like: StandIn, halo: int, radius_mm: float, side: int) -> list[list[int]]:
    """For a part that starts (`side` -1) or stops (1) at each edge between slices: the slice, the
    view and the row at which its window does. Views count from the bottom."""
    geometry, grid, stray_mm = like
    # Heights are mirrored where need be, so that the window always reaches upwards.
    bottom, count = z_range_mm(grid)[0], grid.shape[0]
    row_slope = geometry.row_mm / geometry.detector_distance_mm
    edge = side * (bottom + np.arange(count + 1) * grid.slice_mm) + halo * grid.slice_mm
    edge += stray_mm
    own = field_radius_mm(geometry, grid)
    own_depths, depths = (
        geometry.orbit_radius_mm + np.array([[-radius], [radius]])
        for radius in (own, max(own, radius_mm))
    )
    source = side * geometry.source_z_mm()
    ordered = (np.diff(source) >= 0).all() or (np.diff(source) <= 0).all()
    source = np.sort(source)
    # The detector's lower edge, in rows above the source.
    lowest = min(
        side * (-0.5 - geometry.source_row), side * (geometry.rows - 0.5 - geometry.source_row)
    )

    views = np.searchsorted(source, edge - (lowest * row_slope * own_depths).min(), "right")
    rows = np.ceil(((edge - source[0]) / own_depths).max(axis=0) / row_slope - lowest)
    # A helix that rises by more than the cone's height is cut by views, and all else by rows.
    by_views = ordered and source[-1] - source[0] > geometry.rows * row_slope * own_depths.mean()
    rows = rows.clip(geometry.rows if by_views else 1, geometry.rows).astype(int)
    views = views.clip(1 if by_views else len(source))
    top = np.maximum(edge, source[views - 1] + ((lowest + rows) * row_slope * depths).max(axis=0))
    slices = side * np.ceil((top + stray_mm - side * bottom) / grid.slice_mm - 1e-6).astype(int)
    if side < 0:
        views, rows = len(source) - views, geometry.rows - rows
    return list(np.stack([slices, views, rows], axis=1).tolist())
