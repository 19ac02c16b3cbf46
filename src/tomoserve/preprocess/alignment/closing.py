"""Whether the last view of a turn runs on into the first, or repeats it."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from tomoserve.preprocess.alignment.mirroring import smooth

_SIDE = 4
"""Views on either side of the seam."""
_WINDOWS = 24
_SURE = 3.0
"""Standard errors."""


@dataclass(frozen=True)
class Seam:
    """`repeats` is None where the data do not tell. `joins` says that the ends meet at all."""

    repeats: bool | None = None
    joins: bool = False


def examine_seam(plane: np.ndarray, mirrors: tuple[float, float] | None = None) -> Seam:
    """Compare the ends of a sinogram of evenly spaced views, as neighbours elsewhere compare.

    For a half turn, `mirrors` is the axis column without a closing view, and with one.
    """
    views, columns = plane.shape
    if views < 3 * _SIDE or columns < 16:
        return Seam()
    sweep = (0.5 if mirrors else 1) * math.pi * columns / views
    fine = max(1.5, columns / 400)
    sigma = max(fine, min(sweep, columns / 16))
    ends = np.concatenate([plane[-_SIDE:], plane[:_SIDE]]).astype(float)
    starts = np.linspace(0, views - 2 * _SIDE, _WINDOWS).astype(int)
    windows = plane[starts[:, None] + np.arange(2 * _SIDE)].reshape(-1, columns)

    @cache
    def inside(blur: float) -> np.ndarray:
        blurred = smooth(windows, blur).reshape(_WINDOWS, -1, columns)
        if not mirrors:
            return blurred
        return blurred[..., _overlap(columns, blur, mirrors).astype(int) + int(mirrors[0])]

    usual = np.percentile([_kink(window, 1) for window in inside(sigma)], 90)
    change = float((inside(sigma) - inside(sigma).mean(axis=(0, 1))).var(axis=2).mean())
    open_, closed = (_kink(_joined(ends, sigma, mirrors, gap), gap) for gap in (1, 0))
    if not min(open_, closed) < 3 * usual + 1e-3 * change:
        return Seam()
    # Between sparse views all changes, so a repeated one stands out.
    steps = np.diff(_joined(ends, fine, mirrors, 0), axis=0).var(axis=1)
    before, seam, after = steps[_SIDE - 2 : _SIDE + 1]
    if seam < 0.2 * min(before, after) and closed < open_:
        return Seam(True, True)
    found = []
    for blur in np.unique(np.geomspace(fine, 2 * sigma, 3).round(1)):
        across, beside = _advance(_joined(ends, blur, mirrors, 0), mirrored=bool(mirrors))
        repeats = [_advance(window, mirrored=False) for window in inside(blur)]
        error = 1.48 * np.median(np.abs(np.diff(repeats))) + 1e-30
        found.append((beside / error, across / (beside + 1e-30)))
    strength, share = max(found)
    # A repeated view does not move on. Only noise makes it seem to move far back.
    if -0.5 < share < 0.45 and strength * (1 - share) > _SURE and closed < open_:
        return Seam(True, True)
    return Seam(False if share > 0.55 and strength * share > _SURE else None, True)


def _advance(views: np.ndarray, *, mirrored: bool) -> tuple[float, float]:
    """How far the views move on between the middle two, and in the steps on either side.

    The way in which they move is taken from the outer views, whose noise is their own.
    """
    way = views[_SIDE + 2 :].sum(axis=0) - views[: _SIDE - 2].sum(axis=0)
    way -= way.mean()
    if mirrored:  # an error of the axis column moves them too
        shift = np.gradient(views.mean(axis=0))
        way -= shift * (shift @ way) / (shift @ shift + 1e-30)
    before, across, after = np.diff(views[_SIDE - 2 : _SIDE + 2], axis=0) @ way
    size = float(np.linalg.norm(way)) + 1e-30
    return across / size, (before + after) / 2 / size


def _overlap(columns: int, sigma: float, mirrors: tuple[float, float]) -> np.ndarray:
    """Offsets from the axis that are seen on both sides, and not smoothed into the edge."""
    room = min(min(axis, columns - 1 - axis) for axis in mirrors) - min(2 * sigma, columns / 16)
    return np.arange(-int(room), int(room) + 1.0) if room > 2 else np.zeros(2)


def _joined(
    ends: np.ndarray, sigma: float, mirrors: tuple[float, float] | None, gap: int
) -> np.ndarray:
    """The last views and then the first, smoothed, and on a half turn mirrored to continue them."""
    ends = smooth(ends, sigma)
    if mirrors is None:
        return ends
    columns, offsets = np.arange(ends.shape[1]), _overlap(ends.shape[1], sigma, mirrors)

    def about(axis: float) -> np.ndarray:
        rows = zip(np.repeat([1, -1], _SIDE), ends, strict=True)
        return np.array([np.interp(axis + sense * offsets, columns, row) for sense, row in rows])

    tried = (about(mirrors[1 - gap] + shift) for shift in np.linspace(-0.3, 0.3, 13))
    return min(tried, key=lambda joined: _kink(joined, gap))


def _kink(views: np.ndarray, gap: int) -> float:
    """The mean square that parabolas through the middle six views leave.

    The middle two are `gap` steps apart.
    """
    basis, views = _parabolas(gap), views[_SIDE - 3 : _SIDE + 3]
    return float((views - basis @ (basis.T @ views)).var(axis=1).mean())


@cache
def _parabolas(gap: int) -> np.ndarray:
    steps = np.arange(6.0) - (1 - gap) * (np.arange(6) >= 3)
    return np.linalg.qr(np.vander(steps, 3))[0]
