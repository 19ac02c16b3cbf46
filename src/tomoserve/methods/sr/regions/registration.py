"""Finding where a region truly lies in the whole, and whether their grey levels agree.

The region is averaged onto the coarse grid, and modelled as the shifted whole under an unknown
symmetric filter: `gain * whole + curvature terms + offset`. A symmetric filter moves nothing, so
the two scans' different blur does not bias the shift.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize, signal

from tomoserve.data import Stack
from tomoserve.methods.sr.resample import read_block

SEARCH = 6
"""Coarse voxels, either way along each axis."""
_SIDE = 40
_MARGIN = SEARCH + 6
# Both are smoothed by this many coarse voxels, which takes out aliasing and noise.
_SMOOTHING = 1.0


@dataclass(frozen=True)
class Match:
    """The region shows what the whole has `shift` coarse voxels on, along the array's axes."""

    shift: np.ndarray
    correlation: float
    gain: float = 1.0
    whole_level: float = 0.0
    region_level: float = 0.0
    """What the region reads where the whole reads `whole_level`, their mean."""
    distortion: float = 0.0
    """The root mean square, in coarse voxels, by which a turn or a stretch displaces its edges."""


def match(whole: Stack, start: np.ndarray, fine: np.ndarray, factor: int) -> Match:
    """Compare `fine` with the voxels of `whole` from `start` on."""
    full = np.array(fine.shape) // factor
    size = np.minimum(full, _SIDE)
    corner = (full - size) // 2
    middle = fine[tuple(map(slice, corner * factor, (corner + size) * factor))]
    region = middle.reshape([n for side in size for n in (side, factor)]).mean((1, 3, 5), float)
    around = read_block(whole, start + corner - _MARGIN, start + corner + size + _MARGIN)
    if not (region.std() and (spread := around.std(dtype=float))):
        return Match(np.zeros(3), 0.0)
    level = float(around[(slice(_MARGIN, -_MARGIN),) * 3].mean(dtype=float))
    scaled = (around.astype(float) - level) / spread
    spline = ndimage.spline_filter(scaled, mode="nearest")
    target = (_smooth(region) - region.mean()) / region.std()

    def shifted(shift: np.ndarray) -> np.ndarray:
        return np.asarray(
            ndimage.affine_transform(
                spline, np.ones(3), shift + _MARGIN - 2, size + 4, mode="nearest", prefilter=False
            )
        )

    def fit(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = shifted(shift)
        curvature = ndimage.laplace(moved)
        along_z = ndimage.correlate1d(moved, [1, -2, 1], axis=0)
        terms = (moved, curvature, along_z, ndimage.laplace(curvature), np.ones_like(moved))
        columns = np.stack([_smooth(term[2:-2, 2:-2, 2:-2]) for term in terms], axis=1)
        weights = np.linalg.lstsq(columns, target)[0]
        return columns @ weights - target, weights

    nearest = _best_whole_shift(scaled, region)
    step = optimize.least_squares(
        lambda step: fit(nearest + step)[0], np.zeros(3), bounds=(-1.5, 1.5), xtol=1e-3, max_nfev=12
    ).x
    residual, weights = fit(nearest + step)
    return Match(
        shift=nearest + step,
        correlation=float(np.sqrt(max(0, 1 - residual.var() / target.var()))),
        gain=float(weights[0] * region.std() / spread),
        whole_level=level,
        region_level=float(region.mean() + weights[-1] * region.std()),
        distortion=_distortion(weights[0] * shifted(nearest + step), residual),
    )


def _distortion(model: np.ndarray, residual: np.ndarray) -> float:
    """The size of the linear displacement of `model` that best explains `residual`.

    It is taken from the variance explained, so the turn of a round object does not count.
    """
    slopes = [slope[2:-2, 2:-2, 2:-2] for slope in np.gradient(model)]
    places = [at - at.mean() for at in np.indices(slopes[0].shape)]
    columns = np.stack([_smooth(slope * at) for slope in slopes for at in places], axis=1)
    explained = columns @ np.linalg.lstsq(columns, residual)[0]
    steepness = np.mean([np.square(_smooth(slope)) for slope in slopes])
    # Each column explains its share of mere noise, of which smoothing leaves so many samples.
    samples, count = residual.size / (4 * np.pi * _SMOOTHING**2) ** 1.5, columns.shape[1]
    chance = np.mean((residual - explained) ** 2) * count / max(samples - count, count)
    return float(np.sqrt(max(np.mean(explained**2) - chance, 0) / steepness)) if steepness else 0.0


def _smooth(block: np.ndarray) -> np.ndarray:
    return np.ravel(ndimage.gaussian_filter(block, _SMOOTHING))


def _best_whole_shift(around: np.ndarray, region: np.ndarray) -> np.ndarray:
    """The whole-voxel shift of greatest normalised cross-correlation."""
    searched = around[(slice(_MARGIN - SEARCH, SEARCH - _MARGIN),) * 3]
    ones = np.ones_like(region)
    product, total, squares = (
        signal.correlate(values, kernel, mode="valid", method="fft")
        for values, kernel in (
            (searched, region - region.mean()),
            (searched, ones),
            (searched**2, ones),
        )
    )
    score = product / np.sqrt(np.maximum(squares - total**2 / region.size, 1e-6 * region.size))
    # Along a fibre or a tube every shift fits alike: the smallest then wins.
    shifts = np.indices(score.shape) - SEARCH
    score *= 1 - 1e-3 * np.abs(shifts).sum(axis=0)
    return np.asarray(shifts.reshape(3, -1)[:, score.argmax()], float)
