"""Suppressing the stripes in a sinogram that become rings in the image.

A stripe is narrow, and stays in its column while the object turns. So the views are averaged in
blocks, the narrow detail of each block is isolated, and what the blocks agree on is subtracted.
The same amount leaves every view, so nothing is blurred. An object that is concentric with the
axis also stays in its columns, but unlike a stripe it shows on both sides of the axis.
"""

from itertools import pairwise

import numpy as np

from tomoserve.preprocess.repair import interpolate_columns
from tomoserve.preprocess.sampling import median, robust_deviation, runs

_BLOCKS = 24
# Stripes up to half this many columns wide are found.
_WINDOW = 17
_SIGNIFICANT = 4.0
# Columns by which a feature and its mirror image may miss each other.
_MIRROR_SLACK = 2


def suppress_rings(sinogram: np.ndarray, axis_column: float) -> int:
    """Remove stripes from line integrals `[view, column]` in place.

    Returns how many columns were replaced, because their error changes with the signal.
    """
    views, columns = sinogram.shape
    if columns < 2 * _WINDOW:
        return 0
    edges = np.linspace(0, views, min(views, _BLOCKS) + 1).astype(int)
    means = np.stack([sinogram[a:b].mean(axis=0) for a, b in pairwise(edges)])
    faulty = _faulty_columns(means, axis_column)
    for array in (sinogram, means):
        interpolate_columns(array, faulty)
    sinogram -= _stripes(_detail(means), axis_column).astype(np.float32)
    return int(faulty.sum())


def _median_along(rows: np.ndarray, size: int) -> np.ndarray:
    """A running median along the last axis. SciPy's quick algorithm takes only vectors."""
    from scipy.ndimage import median_filter

    padded = np.pad(np.atleast_2d(rows), ((0, 0), (size // 2, size // 2)), "reflect")
    filtered = median_filter(padded.ravel(), size).reshape(padded.shape)
    return filtered[:, size // 2 : -(size // 2)].reshape(rows.shape)


def _median_of_five(*rows: np.ndarray) -> np.ndarray:
    """Element by element: the least and greatest of four cannot be the median of five."""
    a, b, c, d, e = rows
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.clip(e, np.minimum(low, high), np.maximum(low, high))


def _detail(means: np.ndarray) -> np.ndarray:
    """Narrow peaks and dips. The slope goes first, since a median cannot see a stripe on it."""
    steps = np.diff(means, axis=1, prepend=means[:, :1])
    # Over several columns, so that the stripes themselves add little to the slope.
    wide = np.pad(means, ((0, 0), (3, 2)), "reflect", reflect_type="odd")
    slope = _median_along((wide[:, 5:] - wide[:, :-5]) / 5, _WINDOW)
    level = np.cumsum(steps - slope, axis=1)
    return level - _median_along(level, _WINDOW)


def _widen(values: np.ndarray, by: int) -> np.ndarray:
    """The greatest value within `by` columns."""
    padded = np.pad(values, by)
    return np.maximum.reduce([padded[at : at + len(values)] for at in range(2 * by + 1)])


def _opposite(values: np.ndarray, axis_column: float, beyond: float) -> np.ndarray:
    """The greatest value near each column's mirror image; `beyond` off the detector."""
    mirror = round(2 * axis_column) - np.arange(len(values))
    there = _widen(values, _MIRROR_SLACK)[mirror.clip(0, len(values) - 1)]
    return np.where((mirror >= 0) & (mirror < len(values)), there, beyond)


def _stripes(detail: np.ndarray, axis_column: float) -> np.ndarray:
    """The offset of each column, shrunk towards zero as far as it may be noise or object."""
    offset = median(detail)
    error = 1.25 * robust_deviation(detail, axis=0) / np.sqrt(len(detail))
    error = np.maximum(error, _median_along(error, _WINDOW))
    usual = float(robust_deviation(offset))
    variance = max(0.0, usual**2 - float(median(error)) ** 2)
    size = np.abs(offset)
    strong = size > _SIGNIFICANT * np.maximum(usual, error)
    echo = np.where(
        offset > 0, _opposite(offset, axis_column, np.nan), _opposite(-offset, axis_column, np.nan)
    )
    # Where an offset detector shows no mirror image, only a lone column is surely a stripe.
    beside = np.maximum(np.abs(np.roll(offset, 1)), np.abs(np.roll(offset, -1)))
    echoed = echo > np.maximum(size / 3, 3 * usual)
    concentric = strong & np.where(np.isnan(echo), beside > size / 4, echoed)
    share = np.where(strong, 1.0, variance / (variance + error**2 + 1e-30))
    return np.where(_widen(concentric, _MIRROR_SLACK), 0.0, share * offset)


def _faulty_columns(means: np.ndarray, axis_column: float) -> np.ndarray:
    """One or two columns whose difference from their neighbours keeps changing.

    A pixel with a wrong dark level errs only behind dense matter, which may be in a few blocks. A
    thin wire also lingers for a few blocks, but its neighbours are not dark with it.
    """
    padded = np.pad(means, ((0, 0), (2, 2)), "reflect")
    neighbours = [padded[:, at : at + means.shape[1]] for at in range(5)]
    around = _median_of_five(*neighbours)
    spike, curvature = means - around, means - (neighbours[1] + neighbours[3]) / 2
    ranked = [np.sort(np.abs(one - median(one)), axis=0) for one in (spike, curvature)]

    def restless(rank: int) -> np.ndarray:
        unrest = ranked[0][rank]
        floor = _median_along(ranked[1][rank], _WINDOW) + 1e-3 * float(np.abs(means).max())
        return (unrest > _SIGNIFICANT * floor) & (_opposite(unrest, axis_column, 0) < unrest / 3)

    darkness = np.exp(around - around.max(axis=0), dtype=np.float64)
    darkness, spike = darkness - darkness.mean(axis=0), (spike - spike.mean(axis=0)).astype(float)
    follows = (darkness * spike).sum(0) ** 2 > 0.8 * (darkness**2).sum(0) * (spike**2).sum(0)
    faulty = restless(len(means) // 2) | (restless(-3) & follows)
    for start, stop in runs(faulty):
        faulty[start:stop] = stop - start <= 2
    return faulty
