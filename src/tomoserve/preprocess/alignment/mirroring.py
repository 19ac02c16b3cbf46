"""The column about which two sets of profiles are mirror images of each other."""

import math
from dataclasses import dataclass

import numpy as np

# Beyond this share of unexplained variance, two profiles do not show the same thing.
_WORST_MISMATCH = 0.25


@dataclass(frozen=True)
class Estimate:
    """An axis column, and its standard error in columns."""

    column: float
    error: float = math.inf


def smooth(profiles: np.ndarray, sigma: float) -> np.ndarray:
    """Each profile blurred by a Gaussian of `sigma` columns."""
    margin, width = math.ceil(4 * sigma), profiles.shape[1]
    size = 1 << (width + 2 * margin).bit_length()
    padded = np.pad(profiles, ((0, 0), (margin, size - width - margin)), "edge")
    kernel = np.exp(-2 * (np.pi * sigma * np.fft.rfftfreq(size)) ** 2)
    return np.fft.irfft(np.fft.rfft(padded) * kernel, size)[:, margin : margin + width]


def _mismatch(one: np.ndarray, other: np.ndarray, drifting: bool) -> np.ndarray:
    """For each k, the unexplained share of variance between `one[j]` and `other[k - j]`."""
    width = one.shape[1]
    size = 1 << (2 * width).bit_length()
    product = np.fft.irfft((np.fft.rfft(one, size) * np.fft.rfft(other, size)).sum(0), size)
    k = np.arange(2 * width - 1)
    start, stop = np.maximum(0, k - width + 1), np.minimum(k + 1, width)

    def over_overlap(values: np.ndarray) -> np.ndarray:
        total = np.pad(np.cumsum(values, axis=-1), [(0, 0)] * (values.ndim - 1) + [(1, 0)])
        return total[..., stop] - total[..., start]

    squares = over_overlap((one**2 + other**2).sum(0))
    variance = squares - (over_overlap(one + other) ** 2).sum(0) / (2 * (stop - start))
    # Air mirrors air perfectly; the floor makes that count as no match.
    floor = 1e-6 * variance.max() + 1e-12 * squares.max() + 1e-300
    left = squares - 2 * product[: len(k)]
    if drifting:
        levels = (over_overlap(one - other) ** 2).sum(0) / (stop - start)
        left, variance = left - levels, variance - levels / 2
    return (np.maximum(left, 0) + floor) / (variance.clip(0) + floor)


def mirror_column(
    one: np.ndarray, other: np.ndarray, sigma: float, overlap: float, *, drifting: bool = False
) -> Estimate:
    """The c for which `one[i, j]` equals `other[i, 2c - j]`, after smoothing by `sigma` columns.

    The two must share at least the share `overlap` of the detector. With `drifting`, their levels
    may differ.
    """
    width = one.shape[1]
    middle = (width - 1) / 2
    # Smoothing invents values near the detector's edge, unless the edge is air.
    margin = min(math.ceil(2 * sigma), width // 16)
    one, other = (smooth(side, sigma)[:, margin : width - margin] for side in (one, other))
    width -= 2 * margin
    least = max(6, round(overlap * width))
    if width < least + 2:
        return Estimate(middle)
    mismatch = _mismatch(one, other, drifting)[least : 2 * width - 1 - least]
    # Among equal matches, as in a periodic object, the one with the most overlap.
    aside = np.abs(np.linspace(-1, 1, len(mismatch)))
    best = int(np.argmin((mismatch + 1e-3) * (1 + 3 * aside**2)))
    while 0 < best < len(mismatch) - 1 and mismatch[best] > mismatch[best - 1 : best + 2].min():
        best += int(mismatch[best - 1 : best + 2].argmin()) - 1
    if mismatch[best] > _WORST_MISMATCH or best in (0, len(mismatch) - 1):
        return Estimate(middle)
    fine = _refine(one, other, best + least, sigma)
    return Estimate(fine.column + margin, fine.error)


def _refine(one: np.ndarray, other: np.ndarray, k: int, sigma: float) -> Estimate:
    """One Gauss-Newton step from the whole shift `k`, with the error that its residual implies."""
    start, stop = max(0, k - one.shape[1] + 1), min(k + 1, one.shape[1])
    one, other = one[:, start:stop], other[:, start:stop][:, ::-1]
    slope = np.gradient(one + other, axis=1) / 2
    slope -= slope.mean(axis=1, keepdims=True)  # a drifting beam shifts a whole profile's level
    residual = one - other
    residual -= residual.mean(axis=1, keepdims=True)
    # The slope of the noise is no evidence: only what both sides show counts.
    noise = np.gradient(residual, axis=1) / 2
    if not (energy := float((slope**2).sum() - (noise**2).sum())) > 0:
        return Estimate(k / 2)
    shift = float(np.clip(-(slope * residual).sum() / energy, -1, 1))
    left = (residual + shift * slope) ** 2
    # Residuals are alike over the width of the smoothing, and largest where the slope is.
    variance = 2 * math.sqrt(math.pi) * sigma * float((slope**2 * (left + left.mean())).sum())
    return Estimate((k + shift) / 2, math.sqrt(variance) / energy / 2)
