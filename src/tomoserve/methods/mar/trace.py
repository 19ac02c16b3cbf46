"""The rays through metal in one slice, and the streaks that errors on them make.

The virtual scan is a linogram: steep rays lie one column apart at evenly spaced slopes, and flat
rays likewise in the transposed image. Its ramp filter then runs along image rows, after the
backprojection, so rays that miss the metal are never touched. Lengths count pixels; stretching an
image keeps lines straight, so oblong pixels need no care.
"""

import numpy as np
from scipy import fft, ndimage

from tomoserve.arrays import Array
from tomoserve.projection.devices import backend_for
from tomoserve.projection.filters import ramp_response

# These three are fixed by gpu_kernels/trace.cu.
_BUNDLE, _ONE, _PHASES = 8, 1 << 16, 64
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


class _SteepRays:
    """The rays within 45 degrees of the columns that meet `mask`."""

    def __init__(self, mask: np.ndarray, device: str) -> None:
        self._device, self._backend = device, backend_for(device)
        self._rows, columns = mask.shape
        # The ramp's tails need room beside the image. An odd factor keeps rows apart in the cache.
        self._width = 24 * fft.next_fast_len(columns // 14 + 3, real=True)
        self._image = slice(left := (self._width - columns) // 2, left + columns)
        views = max(self._rows, 32)
        slopes = (2 * np.arange(views) + 1) / views - 1

        y, x = np.nonzero(mask & ~ndimage.binary_erosion(mask, np.ones((3, 3))))
        middle = round(y.mean())
        hit = np.zeros((views, columns + 2 * self._rows + 4), np.int8)
        for row, slope in zip(hit, slopes, strict=True):
            crossings = x - slope * (y - middle) + self._rows + 2
            row[np.rint(crossings - 0.3).astype(int)] = row[
                np.rint(crossings + 0.3).astype(int)
            ] = 1
        change = np.diff(hit, axis=1)
        (view, before), (_, last) = np.nonzero(change > 0), np.nonzero(change < 0)

        # Each run of rays is stored with its guards, filled up to whole bundles.
        lengths = last - before
        sizes = -(-(lengths + 2 * _GUARD) // _BUNDLE) * _BUNDLE
        run = np.repeat(np.arange(len(sizes)), sizes)
        place = np.arange(len(run))
        ahead = (np.cumsum(sizes) - sizes + _GUARD - 1)[run]
        share = (place - ahead) / (lengths[run] + 1)
        column = before[run] + place - ahead - self._rows - 2 + left
        slope = slopes[view[run]]
        lines = np.column_stack([column - slope * middle, slope])[::_BUNDLE]

        xp = self._backend.xp
        self.size = len(run)
        self.places = np.array([view[run], column - column.min()])
        self.used = (share > 0) & (share < 1)
        self._lines = xp.asarray(np.rint(lines * _ONE).astype(np.int32))
        self._taps = xp.asarray(_cubic_taps())
        self._ends = xp.asarray(ahead), xp.asarray(ahead + lengths[run] + 1)
        self._share = xp.asarray(share.astype(np.float32))
        self._inside = xp.asarray(self.used.astype(np.float32))
        self._ramp = xp.asarray((ramp_response(self._width) * 2 / views).astype(np.float32))

    def excess(self, image: Array) -> Array:
        sums = self._sums(self._widened(image))
        line = sums[self._ends[0]] * (1 - self._share) + sums[self._ends[1]] * self._share
        return (sums - line) * self._inside

    def streaks(self, errors: Array) -> Array:
        wide = self._backend.xp.zeros((self._rows, self._width), np.float32)
        self._run(wide, errors * self._inside, transposed=True)
        return self._backend.convolve(wide, self._ramp, self._width)[:, self._image]

    def streaks_transposed(self, image: Array) -> Array:
        filtered = self._backend.convolve(self._widened(image), self._ramp, self._width)
        return self._sums(self._backend.asarray(filtered)) * self._inside

    def _widened(self, image: Array) -> Array:
        wide = self._backend.xp.zeros((self._rows, self._width), np.float32)
        wide[:, self._image] = image
        return wide

    def _sums(self, wide: Array) -> Array:
        sums = self._backend.xp.empty(self.size, np.float32)
        self._run(wide, sums, transposed=False)
        return sums

    def _run(self, wide: Array, values: Array, *, transposed: bool) -> None:
        arrays = (wide, values, self._lines, self._taps)
        if self._device == "cpu":
            from tomoserve._trace import trace

            trace(*arrays, transposed)
            return
        from tomoserve.projection.cuda.launch import launch

        sizes = map(np.int32, (len(self._lines), self._rows, self._width))
        if transposed:
            launch("trace", "trace_spread", (self._width, self._rows), (32, 4), *arrays, *sizes)
        else:
            launch("trace", "trace_gather", (self.size,), (128,), *arrays, *sizes)


class Trace:
    """The rays that meet `mask[y, x]`. Values on them are one vector of `size`, on the device."""

    def __init__(self, mask: np.ndarray, device: str) -> None:
        self.xp = backend_for(device).xp
        self._steep, self._flat = _SteepRays(mask, device), _SteepRays(mask.T, device)
        self.size = self._steep.size + self._flat.size

    def neighbours(self, views: int, columns: int) -> np.ndarray:
        """For each ray, the one so many views and columns on; `size` where the trace has none."""
        found, first = [], 0
        for rays in (self._steep, self._flat):
            view, column = rays.places
            shape = view.max() + abs(views) + 1, column.max() + abs(columns) + 1
            table = np.full(shape, self.size, np.int32)
            table[view[rays.used], column[rays.used]] = first + np.flatnonzero(rays.used)
            found.append(np.where(rays.used, table[view + views, column + columns], self.size))
            first += rays.size
        return np.concatenate(found)

    def excess(self, image: Array) -> Array:
        """How far the projections of `image` rise above a straight line across the trace."""
        return self.xp.concatenate([self._steep.excess(image), self._flat.excess(image.T)])

    def streaks(self, errors: Array) -> Array:
        """The filtered backprojection of `errors`."""
        cut = self._steep.size
        return self._steep.streaks(errors[:cut]) + self._flat.streaks(errors[cut:]).T

    def streaks_transposed(self, image: Array) -> Array:
        """The transpose of `streaks`."""
        return self.xp.concatenate(
            [self._steep.streaks_transposed(image), self._flat.streaks_transposed(image.T)]
        )
