"""FBP's ramp filters."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from tomoserve.arrays import Array
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid
from tomoserve.projection.backend import Backend

# A GPU filters rows of at most this part of its free memory. Padded rows, spectra and cuFFT's work
# area take 16 times their size, and the volume needs the rest.
FILTER_COPIES = 32
# Each window as a function of frequency, in cycles per pixel.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}


def ramp_response(
    length: int, name: str = "ramp", columns_per_radian: float = 0.0, oversampling: int = 1
) -> np.ndarray:
    """The filter for a real FFT of `length` unit pixels.

    It is the transform of the band-limited ramp's kernel. Sampling |f| itself would zero the mean,
    and so shift every value of the image.

    Rows with `oversampling` samples to a detector pixel get the resolution of plain ones: the
    window, and the blur of linear interpolation, are those of the detector's pixels.
    """
    if name not in WINDOWS:
        raise InputError(f"Unknown filter {name!r}. Use one of: {', '.join(WINDOWS)}.", "filter")
    lag = np.minimum(np.arange(length), np.arange(length, 0, -1)).astype(float)
    odd = lag % 2 == 1
    if columns_per_radian:
        odd &= lag < 0.99 * np.pi * columns_per_radian
        lag = columns_per_radian * np.sin(lag / columns_per_radian)
    kernel = np.zeros(length)
    kernel[odd], kernel[0] = -1 / (np.pi * lag[odd]) ** 2, 0.25
    frequency = fft.rfftfreq(length)
    window = WINDOWS[name](np.minimum(frequency * oversampling, 0.5))
    window *= (np.sinc(frequency * oversampling) / np.sinc(frequency)) ** 2
    return np.asarray(fft.rfft(kernel).real * window)


class RowFilter:
    """Filters detector rows, and gives `before` and `after` further columns on their sides.

    An object wider than the detector would end in a step, which the ramp turns into a bright rim.
    So each row continues from its edge value and fades to zero over half its width. That tail has
    a fixed shape, so it is filtered once, and costs no longer FFT.
    """

    def __init__(
        self,
        backend: Backend,
        columns: int,
        name: str,
        *,
        before: int = 0,
        after: int = 0,
        columns_per_radian: float = 0.0,
        oversampling: int = 1,
        continue_edges: bool = True,
    ) -> None:
        self._backend, self.before, self.width = backend, before, before + columns + after
        self.length = _fast_length(2 * (columns + max(before, after)))
        self.response = ramp_response(self.length, name, columns_per_radian, oversampling)
        delay = np.exp(-2j * np.pi * before * fft.rfftfreq(self.length))
        self._delayed = backend.xp.asarray((self.response * delay).astype(np.complex64))

        self.tails = None
        if continue_edges:
            tail = max(1, columns // 2)
            length = _fast_length(2 * (self.width + 2 * tail))
            fade = np.cos(np.pi / 2 * np.arange(1, tail + 1) / (tail + 1)) ** 2
            tails = np.zeros((2, length))
            tails[0, before - 1 - np.arange(tail)] = fade
            tails[1, before + columns + np.arange(tail)] = fade
            spectrum = fft.rfft(tails) * ramp_response(
                length, name, columns_per_radian, oversampling
            )
            self.tails = backend.asarray(fft.irfft(spectrum, length)[:, : self.width])

    def __call__(self, rows: Array, out: Array) -> None:
        """Filter `rows` along their last axis, into `out`."""
        out[...] = self._backend.convolve(rows, self._delayed, self.length)[..., : self.width]
        if self.tails is not None:
            out += rows[..., :1] * self.tails[0]
            out += rows[..., -1:] * self.tails[1]


def overhang(geometry: Geometry, grid: Grid, clean_corners: bool) -> tuple[int, int]:
    """Columns beyond either end of the detector onto which the grid falls.

    The ramp's negative tails reach there. Cutting them off lifts the outer ring of an offset scan,
    and whatever lies outside the field of view.
    """
    reach = grid.reach_mm
    if geometry.divergent:
        angle = math.asin(reach / geometry.orbit_radius_mm)
        reach = geometry.detector_distance_mm * (angle if geometry.curved else math.tan(angle))
    sides = geometry.axis_column, geometry.columns - 1 - geometry.axis_column
    reach = min(reach / geometry.pixel_mm, max(sides) * (2 if clean_corners else 1))
    before, after = (max(0, math.ceil(reach - side)) for side in sides)
    return before, after


def _fast_length(least: int) -> int:
    return 4 * int(fft.next_fast_len(-(-least // 4), real=True))
