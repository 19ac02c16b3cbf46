"""Bands up to an eighth of the detector wide, from the means `[block, column]` of blocks of views.

A wide filter cannot tell a band from the object's own shape. So a band is taken only where no
object could cast it: as two sharp steps, or as a bump that the opposite rays do not see.
"""

import math
from functools import cache

import numpy as np

from tomoserve.preprocess.sampling import robust_deviation
from tomoserve.preprocess.signal import kernels
from tomoserve.preprocess.signal.rings.blocks import agreed, echo, shifted
from tomoserve.preprocess.signal.rings.symmetry import Symmetry

_SIGNIFICANT = 5.0
# Bumps are sought in windows of this many samples, each a scale's worth of columns.
_SAMPLES = 24
_AGREEMENT, _MARGIN, _FAR = 0.6, 0.15, 1.2


def bands(
    means: np.ndarray,
    profile: np.ndarray,
    symmetry: Symmetry,
    axis_column: float,
    strength: float,
) -> tuple[np.ndarray, int]:
    """The offset of each column, and the number of bands. `profile` is that of `symmetry`."""
    slope, error = agreed(np.diff(means, axis=1))
    widest = min(means.shape[1] // 2, max(16, round(means.shape[1] / 8 * strength)))
    least = 1e-3 * float(np.abs(means).max()) / strength
    offsets, count = _sharp_bands(slope, error, axis_column, strength, widest, least)
    # The shape that lasts through the scan, without what only passes through a column.
    lasting = np.concatenate([[0], np.cumsum(slope, dtype=float)])
    for _ in range(2):  # a band may hide its neighbour
        asymmetry = symmetry.asymmetry(profile - offsets, axis_column)
        more, found = _soft_bands(
            asymmetry, lasting - offsets, axis_column, strength, widest, least
        )
        offsets, count = offsets + more, count + found
        if not found:
            break
    return offsets, count


def _sharp_bands(
    slope: np.ndarray,
    error: np.ndarray,
    axis_column: float,
    strength: float,
    widest: int,
    least: float,
) -> tuple[np.ndarray, int]:
    """Pairs of steps. No object that turns casts a step: a curved edge rises over many columns."""
    step = slope - kernels.running_median(slope)
    size = np.abs(step)
    usual = max(float(robust_deviation(step)), least / _SIGNIFICANT)
    doubt = np.maximum(np.maximum(error, 1.48 * kernels.running_median(size)), usual)
    # An edge may fall inside a pixel, and so be shared between two steps.
    before, after = shifted(step, -1), shifted(step, 1)
    leaning = np.sign(step) * (after - before) > 0
    partner = np.where(leaning, after, before)
    shared = partner * np.sign(step) > 3 * doubt
    height = step + np.where(shared, partner, 0)
    # The other edge of a narrow stripe does not count as a part of a curve.
    near = np.stack([shifted(step, 2), shifted(step, -2), np.where(leaning, before, after)])
    around = np.where(np.abs(near + height) < np.abs(height) / 3, 0, np.abs(near)).max(axis=0)
    clear = np.abs(height) > _SIGNIFICANT / strength * doubt
    clear &= ~shared | (size > np.abs(partner))
    clear &= around < np.maximum(np.abs(height) / 4, 3 * doubt)
    there = echo(height, axis_column - 0.5, -1)
    mirrored = there > np.abs(height) / 2
    # Where an offset detector shows no mirror image, the walls of a tube must not pass for steps.
    clear &= ~np.isnan(there) | (around < np.maximum(np.abs(height) / 12, 4 * usual))
    edges = np.flatnonzero(clear).tolist()
    pairs = sorted(
        (abs(math.log(-height[a] / height[b])) + (b - a) / widest, a, b)
        for at, a in enumerate(edges)
        for b in edges[at + 1 : at + 6]
        if b - a <= widest
        and 0.6 < -height[a] / height[b] < 1 / 0.6
        and not (mirrored[a] and mirrored[b])
    )
    rises, used = np.zeros(len(slope)), set[int]()
    for _, a, b in pairs:
        if not used & {a, b}:
            used |= {a, b}
            weights = doubt[[b, a]].astype(float) ** 2
            rise = np.average([height[a], -height[b]], weights=weights)
            for at, change in ((a, rise), (b, -rise)):
                rises[at] += change * step[at] / height[at]
                if shared[at]:
                    rises[at + (1 if leaning[at] else -1)] += change * partner[at] / height[at]
    return np.concatenate([[0], np.cumsum(rises)]), len(used) // 2


def _bump(x: np.ndarray, centre: float, width: float, blur: float) -> np.ndarray:
    """A box with edges blurred over `blur` of its width; the logistic stands in for the normal."""
    edges = [np.tanh(0.85 * (x - centre + side * width / 2) / (blur * width)) for side in (1, -1)]
    return (edges[0] - edges[1]) / 2


@cache
def _without_polynomial(degree: int) -> np.ndarray:
    """The matrix that takes the best polynomial out of a window."""
    smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, _SAMPLES), degree + 1))[0]
    return np.asarray(np.eye(_SAMPLES) - smooth @ smooth.T)


@cache
def _templates() -> tuple[list[tuple[float, float, float]], np.ndarray]:
    """The centre, width and blur of the bumps that are tried, and the bumps."""
    shapes = [
        (centre, width * (1 - blur / 2), blur)
        for centre in (-1 / 3, 0, 1 / 3)
        for width in (6.4, 7.2, 8.1, 9.0)
        for blur in (0.03, 0.12, 0.22, 0.4)
    ]
    x = np.arange(_SAMPLES) - (_SAMPLES - 1) / 2
    return shapes, np.array([_bump(x, *shape) for shape in shapes])


def _resample(sums: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Means between `edges`, in columns from the detector's border, from running sums."""
    return np.diff(np.interp(edges, np.arange(len(sums)), sums)) / (edges[1] - edges[0])


def _sums(profile: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(profile, dtype=float)])


def _candidates(
    asymmetry: np.ndarray, axis_column: float, strength: float, widest: int, least: float
) -> list[tuple[np.ndarray, int, float]]:
    """Bumps to the right of the axis, the clearest first: window, template and height."""
    sums = _sums(np.nan_to_num(asymmetry))
    stop = np.flatnonzero(np.isfinite(asymmetry)).max(initial=0) + 1
    scales = 2 ** (np.arange(-1, 2 * math.log2(widest / 6.4)) / 2)
    rulers = [np.arange(max(0, axis_column + 0.5 - 4 * scale), stop, scale) for scale in scales]
    if not (rulers := [edges for edges in rulers if len(edges) > _SAMPLES]):
        return []
    # All scales in one line. A window across the NaN between two of them is never taken.
    edges = np.concatenate(rulers)
    apart = np.diff(edges)
    samples = np.diff(np.interp(edges, np.arange(len(sums)), sums)) / np.where(
        apart > 0, apart, np.nan
    )

    level = _without_polynomial(1)
    templates = _templates()[1] @ level
    norms = np.linalg.norm(templates, axis=1)
    explained = 0.65 ** (strength**0.5)
    # One bump of a middling shape sifts the windows, before all are tried.
    middling = templates.mean(axis=0) / np.linalg.norm(templates.mean(axis=0))
    ramp = np.arange(_SAMPLES) - (_SAMPLES - 1) / 2
    mean, slope, rough, energy = (
        np.correlate(values, taps)
        for values, taps in (
            (samples, np.full(_SAMPLES, _SAMPLES**-0.5)),
            (samples, ramp / np.linalg.norm(ramp)),
            (samples, middling),
            (samples**2, np.ones(_SAMPLES)),
        )
    )
    energy -= mean**2 + slope**2
    (starts,) = np.nonzero(
        (energy > (least * norms.min()) ** 2) & (rough**2 > 0.8 * explained * energy)
    )
    windows = samples[starts[:, None] + np.arange(_SAMPLES)]
    fits = windows @ (templates.T / norms)
    best = np.abs(fits).argmax(axis=1)
    fit = fits[np.arange(len(best)), best]
    misfit, height = 1 - fit**2 / energy[starts], fit / norms[best]
    # The gap between two bumps is no bump.
    peak = windows[:, _SAMPLES // 2 - 1 : _SAMPLES // 2 + 1].mean(axis=1) / height
    (good,) = np.nonzero((misfit < 1 - explained) & (peak > 0.6))
    return [
        (edges[starts[at] :][: _SAMPLES + 1], best[at], height[at])
        for at in good[np.argsort(misfit[good], kind="stable")]
    ]


def _soft_bands(
    asymmetry: np.ndarray,
    lasting: np.ndarray,
    axis_column: float,
    strength: float,
    widest: int,
    least: float,
) -> tuple[np.ndarray, int]:
    """Bumps in the asymmetry. Each is a band on one side of the axis, or its negative on the other.

    It is taken where the lasting shape has that bump on one side, and none on the other.
    """
    shapes, templates = _templates()
    columns, sums = np.arange(len(lasting)), _sums(lasting)
    offsets, tried, count = np.zeros(len(columns)), np.zeros(len(columns), bool), 0
    for edges, which, height in _candidates(asymmetry, axis_column, strength, widest, least):
        scale, (centre, width, blur) = edges[1] - edges[0], shapes[which]
        centre, width = edges[0] + (_SAMPLES / 2 + centre) * scale - 0.5, width * scale
        if tried[round(centre)]:
            continue
        tried[max(0, round(centre - width)) : round(centre + width) + 1] = True
        right, left = (_resample(sums, at) for at in (edges, 2 * axis_column + 1 - edges))
        side = _side(right / height, -left / height, templates[which])
        if side:
            at = axis_column + side * (centre - axis_column)
            offsets += side * height * _bump(columns, at, width, blur)
            count += 1
    return offsets, count


def _side(right: np.ndarray, left: np.ndarray, bump: np.ndarray) -> int:
    """1 where the window `right` holds `bump`, -1 where `left` does, and 0 where it is unclear."""
    rough = _without_polynomial(4)
    # In slopes, since an object's shape has more of the broad detail that could mislead.
    right, left, bump = (np.diff(rough @ window) for window in (right, left, bump))
    shares, weights = [], []
    for window in (right, left):
        share = window @ bump / (bump @ bump)
        shares.append(share)
        weights.append(1 / (np.sum((window - share * bump) ** 2) / (bump @ bump) + 0.01))
    on_right = np.average([shares[0], 1 - shares[1]], weights=weights)
    doubt = 1 / math.sqrt(sum(weights))
    if (
        abs(sum(shares) - 1) > _AGREEMENT
        or not max(_MARGIN, doubt / 4) < abs(on_right - 0.5) < _FAR
    ):
        return 0
    return 1 if on_right > 0.5 else -1
