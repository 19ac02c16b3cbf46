"""Whether the last view of a turn runs on into the first, or repeats it."""

import math
from dataclasses import dataclass

import numpy as np

from tomoserve.preprocess.alignment.mirroring import smooth

_SIDE = 3
"""Views on either side of the seam."""
_WINDOWS = 24
_SURE = 4.0
"""Standard errors."""


@dataclass(frozen=True)
class Seam:
    """`repeats` is None where the data do not tell. `joins` says that the ends meet at all."""

    repeats: bool | None = None
    joins: bool = False


def examine_seam(plane: np.ndarray, mirrors: tuple[float, float] | None = None) -> Seam:
    """Compare the ends of a sinogram of evenly spaced views.

    For a half turn, `mirrors` is the axis column without a closing view, and with one.
    """
    views, columns = plane.shape
    if views < 4 * _SIDE or columns < 16:
        return Seam()
    sweep = (0.5 if mirrors else 1) * math.pi * columns / views
    fine = max(1.5, columns / 400)
    sigma = max(fine, min(sweep, columns / 16))
    ends = np.concatenate([plane[-_SIDE:], plane[:_SIDE]]).astype(float)
    open_, closed = (
        _kink(_joined(ends, sigma, mirrors, gap), gap) for gap in (1, 0)
    )
    starts = np.linspace(0, views - 2 * _SIDE, _WINDOWS).astype(int)
    inside = [_kink(smooth(plane[at : at + 2 * _SIDE], sigma), 1).mean() for at in starts]
    change = float(smooth(plane[starts] - plane.mean(axis=0), sigma).var(axis=1).mean())
    joins = min(open_.mean(), closed.mean()) < 3 * np.percentile(inside, 90) + 1e-4 * change

    sharp = _joined(ends, fine, mirrors, 0)
    before, seam, after = np.diff(sharp, axis=0).var(axis=1)[_SIDE - 2 : _SIDE + 1]
    if seam < 0.2 * min(before, after) and closed.mean() < open_.mean():
        return Seam(True, True)
    # Residuals are alike over the width of the smoothing.
    gain = open_ - closed
    groups = np.add.reduceat(gain, np.arange(0, len(gain), math.ceil(2 * sigma)))
    usual = float(np.median(inside))
    evidence = groups.sum() / (2 * sigma * math.sqrt(len(groups)) * usual + 1e-30)
    ratio = (open_.mean() + 1e-30) / (closed.mean() + 1e-30)
    if joins and abs(evidence) > 2 * _SURE and not 1 / 1.8 < ratio < 1.8:
        return Seam(bool(ratio > 1), True)
    return Seam(False if joins and seam > 0.5 * min(before, after) > 3 * usual else None, bool(joins))


def _joined(
    ends: np.ndarray, sigma: float, mirrors: tuple[float, float] | None, gap: int
) -> np.ndarray:
    """The last views and then the first, smoothed, and on a half turn mirrored to continue them."""
    ends = smooth(ends, sigma)
    if mirrors is None:
        return ends
    columns = np.arange(ends.shape[1])
    # The same columns for either gap, and none that smoothing has mixed with the edge.
    room = min(min(axis, columns[-1] - axis) for axis in mirrors) - min(2 * sigma, len(columns) / 16)
    offsets = np.arange(-max(room, 2), max(room, 2))

    def about(axis: float) -> np.ndarray:
        senses = np.repeat([1, -1], _SIDE)
        rows = zip(senses, ends, strict=True)
        return np.array([np.interp(axis + sense * offsets, columns, row) for sense, row in rows])

    tried = (about(mirrors[1 - gap] + shift) for shift in np.linspace(-0.3, 0.3, 13))
    return min(tried, key=lambda joined: float(_kink(joined, gap).mean()))


def _kink(views: np.ndarray, gap: int) -> np.ndarray:
    """For each column, the mean square that a parabola through the views leaves.

    The two middle views are `gap` steps apart.
    """
    steps = np.arange(2 * _SIDE) - (1 - gap) * (np.arange(2 * _SIDE) >= _SIDE)
    basis, _ = np.linalg.qr(np.vander(steps.astype(float), 3))
    left = views - basis @ (basis.T @ views)
    return np.asarray(np.square(left - left.mean(axis=1, keepdims=True)).mean(axis=0))
