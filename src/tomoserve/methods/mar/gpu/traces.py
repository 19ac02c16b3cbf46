"""The traces of several slices, as one operator on the current GPU.

Each image lies in the corner of a square. All sizes that rounding depends on follow from that
square, so a slice's result does not depend on the others. A slice's flat rays are the steep ones
of its transpose, and count as another image.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import fft

from tomoserve.arrays import Array
from tomoserve.methods.mar.trace import BUNDLE, ONE, TAPS, SteepRays, Trace, padded_width
from tomoserve.projection.cuda.launch import ints, launch

TILE = (8, 16)
"""Columns and rows of the pixels that share a list of bundles."""


class Traces:
    """Images are `[slice, side, side]`, and values on the rays `[slice, size]`."""

    def __init__(self, masks: Sequence[np.ndarray], side: int) -> None:
        import cupy

        self._xp, self._traces = cupy, [Trace(mask) for mask in masks]
        self._families = families = [rays for trace in self._traces for rays in trace.families]
        self._side, self._margin = side, _margin(side)
        self._width = fft.next_fast_len(2 * (side + self._margin + 2), real=True)
        self._each = max(rays.size for rays in families)
        self.size = 2 * self._each
        placed = [_placed(rays, self._margin) for rays in families]
        tiles = -(-side // TILE[1]), -(-self._width // TILE[0])
        counts, near = zip(*(bundles_near(*each, tiles) for each in placed), strict=True)
        self._near = [
            cupy.asarray(table.astype(np.int32))
            for table in (np.cumsum(np.concatenate([[0], *counts])), np.concatenate(near))
        ]
        self._tables = (
            self._stacked([lines for lines, _ in placed], self._each // BUNDLE),
            cupy.asarray(np.array([limits for _, limits in placed], np.int32)),
            cupy.asarray(TAPS),
            *ints(self._each // BUNDLE, side, self._width),
        )
        self._inside = self._on_rays([rays.inside for rays in families])
        ramps = np.array([_ramp(rays, self._width) for rays in families], np.float32)
        self._ramps = cupy.asarray(ramps.reshape(-1, 2, 1, ramps.shape[1]))

    def neighbours(self, views: int, columns: int) -> np.ndarray:
        """As `Trace.neighbours`, in the flattened values; -1 where there is none."""
        found = np.full(len(self._traces) * self.size, -1, np.int32)
        for number, trace in enumerate(self._traces):
            steep, flat = (np.arange(rays.size) + number * self.size for rays in trace.families)
            places = np.concatenate([steep, flat + self._each, [-1]])
            found[places[:-1]] = places[trace.neighbours(views, columns)]
        return found

    def excess(self, images: Array) -> Array:
        """As `Trace.excess`."""
        sums, share = (
            self._sums(self._widened(images)),
            self._on_rays([r.share for r in self._families]),
        )
        before, after = (
            sums.ravel()[
                self._on_rays([r.ends[end] + n * self._each for n, r in enumerate(self._families)])
            ]
            for end in range(2)
        )
        return (sums - (before * (1 - share) + after * share)) * self._inside

    def streaks(self, errors: Array) -> Array:
        """As `Trace.streaks`. What lies beyond a slice's own mask means nothing."""
        wide = self._xp.empty((len(errors), 2, self._side, self._width), np.float32)
        threads, arrays = (self._width, self._side, 2 * len(errors)), (wide, errors * self._inside)
        launch("trace", "trace_spread", threads, (*TILE, 1), *arrays, *self._tables, *self._near)
        both = self._filtered(wide)[..., self._margin : self._margin + self._side]
        return both[:, 0] + both[:, 1].transpose(0, 2, 1)

    def streaks_transposed(self, images: Array) -> Array:
        """The transpose of `streaks`, for images that are zero beyond their masks."""
        return self._sums(self._filtered(self._widened(images))) * self._inside

    def _widened(self, images: Array) -> Array:
        wide = self._xp.zeros((len(images), 2, self._side, self._width), np.float32)
        both = wide[..., self._margin : self._margin + self._side]
        both[:, 0], both[:, 1] = images, images.transpose(0, 2, 1)
        return wide

    def _filtered(self, wide: Array) -> Array:
        spectrum = self._xp.fft.rfft(wide)
        spectrum *= self._ramps
        return self._xp.fft.irfft(spectrum, self._width)

    def _sums(self, wide: Array) -> Array:
        sums = self._xp.empty((len(wide), self.size), np.float32)
        threads, wide = (self._each, 2 * len(wide)), self._xp.ascontiguousarray(wide)
        launch("trace", "trace_gather", threads, (128, 1), wide, sums, *self._tables)
        return sums

    def _on_rays(self, values: Sequence[np.ndarray]) -> Array:
        return self._stacked(values, self._each).reshape(-1, self.size)

    def _stacked(self, tables: Sequence[np.ndarray], length: int) -> Array:
        """On the device, each filled up with zeros. A bundle of zeros lies outside its image."""
        stack = np.zeros((len(tables), length, *tables[0].shape[1:]), tables[0].dtype)
        for row, table in zip(stack, tables, strict=True):
            row[: len(table)] = table
        return self._xp.asarray(stack)


def bundles_near(
    lines: np.ndarray, limits: tuple[int, int, int], tiles: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """How many bundles cross each of `tiles`, rows by columns, and their numbers tile by tile."""
    (rows, least, stop), (across, down) = limits, TILE
    tops = np.arange(0, rows, down)
    ends = [
        (lines[:, :1] + row * lines[:, 1:]) // ONE
        for row in (tops, np.minimum(tops + down, rows) - 1)
    ]
    left, right = np.maximum(np.minimum(*ends), least), np.minimum(np.maximum(*ends), stop - 1)
    counts = np.where(left <= right, (right + BUNDLE - 1) // across - left // across + 1, 0).ravel()
    firsts = (np.arange(len(tops)) * tiles[1] + left // across).ravel()
    tile = np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    bundle = np.repeat(np.arange(counts.size) // len(tops), counts)
    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(tile.astype(np.min_scalar_type(tiles[0] * tiles[1])), kind="stable")
    return np.bincount(tile, minlength=tiles[0] * tiles[1]), bundle[order]


@cache
def _margin(side: int) -> int:
    """The most columns that any image within the square needs before it."""
    return max((padded_width(columns) - columns) // 2 for columns in range(1, side + 1))


def _placed(rays: SteepRays, margin: int) -> tuple[np.ndarray, tuple[int, int, int]]:
    """The kernels' lines and limits, with the image `margin` columns from the border."""
    shift = margin - rays.image.start
    lines = rays.lines + np.array([shift * ONE, 0], np.int32)
    return lines, (rays.rows, shift + 1, shift + rays.width - BUNDLE - 1)


def _ramp(rays: SteepRays, width: int) -> np.ndarray:
    """The filter of `rays` for longer rows: the same taps, which repeat at its own width."""
    distances = np.minimum(np.arange(width), width - np.arange(width))
    taps = np.fft.irfft(rays.ramp.astype(np.float64), rays.width)
    return np.fft.rfft(taps[distances % rays.width]).real
