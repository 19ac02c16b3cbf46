"""The rays through metal in one slice, and the streaks that errors on them make.

The virtual scan is a linogram: steep rays lie one column apart at evenly spaced slopes, and flat
rays likewise in the transposed image. Its ramp filter then runs along image rows, after the
backprojection, so rays that miss the metal are never touched. Lengths count pixels; stretching an
image keeps lines straight, so oblong pixels need no care.
"""

from importlib import import_module

import numpy as np
from scipy import fft, ndimage

from tomoserve.projection.cpu import CpuBackend
from tomoserve.projection.filters import ramp_response

_trace, _CPU = import_module("tomoserve._trace"), CpuBackend()
# These three are fixed by gpu_kernels/trace.cu.
BUNDLE, ONE, _PHASES = 8, 1 << 16, 64
_GUARD = 2


def _cubic_taps() -> np.ndarray:
    t = (np.arange(_PHASES) + 0.5) / _PHASES
    s = 1 - t
    taps = [
        -t * s * s / 2,
        1 + t * t * (1.5 * t - 2.5),
        1 + s * s * (1.5 * s - 2.5),
        -s * t * t / 2,
    ]
    return np.column_stack(taps).astype(np.float32)


TAPS = _cubic_taps()


def padded_width(columns: int) -> int:
    """The ramp's tails need room beside the image. An odd factor keeps rows apart in the cache."""
    return int(24 * fft.next_fast_len(columns // 14 + 3, real=True))


class SteepRays:
    """The rays within 45 degrees of the columns that meet `mask`."""

    def __init__(self, mask: np.ndarray) -> None:
        self.rows, columns = mask.shape
        self.width = padded_width(columns)
        self.image = slice(left := (self.width - columns) // 2, left + columns)
        views = max(self.rows, 32)
        slopes = (2 * np.arange(views) + 1) / views - 1

        y, x = np.nonzero(mask & ~ndimage.binary_erosion(mask, np.ones((3, 3))))
        middle = round(y.mean())
        hit = np.zeros((views, columns + 2 * self.rows + 4), np.int8)
        for row, slope in zip(hit, slopes, strict=True):
            crossings = x - slope * (y - middle) + self.rows + 2
            row[np.rint(crossings - 0.3).astype(int)] = row[
                np.rint(crossings + 0.3).astype(int)
            ] = 1
        change = np.diff(hit, axis=1)
        (view, before), (_, last) = np.nonzero(change > 0), np.nonzero(change < 0)

        # Each run of rays is stored with its guards, filled up to whole bundles.
        lengths = last - before
        sizes = -(-(lengths + 2 * _GUARD) // BUNDLE) * BUNDLE
        run = np.repeat(np.arange(len(sizes)), sizes)
        place = np.arange(len(run))
        ahead = (np.cumsum(sizes) - sizes + _GUARD - 1)[run]
        share = (place - ahead) / (lengths[run] + 1)
        column = before[run] + place - ahead - self.rows - 2 + left
        slope = slopes[view[run]]
        lines = np.column_stack([column - slope * middle, slope])[::BUNDLE]

        self.size = len(run)
        self.places = np.array([view[run], column - column.min()])
        self.used = (share > 0) & (share < 1)
        self.lines = np.rint(lines * ONE).astype(np.int32)
        self.ends = ahead, ahead + lengths[run] + 1
        self.share = share.astype(np.float32)
        self.inside = self.used.astype(np.float32)
        self.ramp = (ramp_response(self.width) * 2 / views).astype(np.float32)

    def excess(self, image: np.ndarray) -> np.ndarray:
        sums = self._sums(self._widened(image))
        line = sums[self.ends[0]] * (1 - self.share) + sums[self.ends[1]] * self.share
        return (sums - line) * self.inside

    def streaks(self, errors: np.ndarray) -> np.ndarray:
        wide = np.zeros((self.rows, self.width), np.float32)
        self._run(wide, errors * self.inside, transposed=True)
        return _CPU.convolve(wide, self.ramp, self.width)[:, self.image]

    def streaks_transposed(self, image: np.ndarray) -> np.ndarray:
        filtered = _CPU.convolve(self._widened(image), self.ramp, self.width)
        return self._sums(_CPU.asarray(filtered)) * self.inside

    def _widened(self, image: np.ndarray) -> np.ndarray:
        wide = np.zeros((self.rows, self.width), np.float32)
        wide[:, self.image] = image
        return wide

    def _sums(self, wide: np.ndarray) -> np.ndarray:
        sums = np.empty(self.size, np.float32)
        self._run(wide, sums, transposed=False)
        return sums

    def _run(self, wide: np.ndarray, values: np.ndarray, *, transposed: bool) -> None:
        _trace.trace(wide, values, self.lines, TAPS, transposed)


class Trace:
    """The rays that meet `mask[y, x]`. Values on them are one vector of `size`."""

    def __init__(self, mask: np.ndarray) -> None:
        self.families = self._steep, self._flat = SteepRays(mask), SteepRays(mask.T)
        self.size = self._steep.size + self._flat.size

    def neighbours(self, views: int, columns: int) -> np.ndarray:
        """For each ray, the one so many views and columns on; `size` where the trace has none."""
        found, first = [], 0
        for rays in self.families:
            view, column = rays.places
            shape = view.max() + abs(views) + 1, column.max() + abs(columns) + 1
            table = np.full(shape, self.size, np.int32)
            table[view[rays.used], column[rays.used]] = first + np.flatnonzero(rays.used)
            found.append(np.where(rays.used, table[view + views, column + columns], self.size))
            first += rays.size
        return np.concatenate(found)

    def excess(self, image: np.ndarray) -> np.ndarray:
        """How far the projections of `image` rise above a straight line across the trace."""
        return np.concatenate([self._steep.excess(image), self._flat.excess(image.T)])

    def streaks(self, errors: np.ndarray) -> np.ndarray:
        """The filtered backprojection of `errors`."""
        cut = self._steep.size
        return self._steep.streaks(errors[:cut]) + self._flat.streaks(errors[cut:]).T

    def streaks_transposed(self, image: np.ndarray) -> np.ndarray:
        """The transpose of `streaks`."""
        return np.concatenate(
            [self._steep.streaks_transposed(image), self._flat.streaks_transposed(image.T)]
        )
