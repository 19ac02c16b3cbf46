"""Each view's own beam level, from the air beside the object.

A level is a line integral: what air reads in that view, where it should read zero. The edges of the
detector count as air only if they are flat, since an object that reaches them thickens inwards.
"""

from dataclasses import dataclass

import numpy as np

from tomoserve.preprocess.sampling import median, robust_deviation, spread

# Air may rise towards the middle of the detector by this share of the level that is corrected.
_FLAT = 0.03
_HALF_THE_VIEWS, _MOST_VIEWS = 0.5, 0.8
# Scatter and phase contrast can make air beside an object brighter than the beam by this share.
_BRIGHTER = 0.05


@dataclass(frozen=True)
class Levels:
    """The level of each view, and the standard error of one."""

    values: np.ndarray
    error: float
    in_air: bool

    @property
    def offset(self) -> float:
        return float(self.values.mean())

    @property
    def swing(self) -> float:
        """The standard deviation from view to view, beyond that of noise."""
        return float(max(0.0, self.values.var() - 4 * self.error**2) ** 0.5)


def beam_levels(sample: np.ndarray, anchored: bool) -> Levels:
    """From line integrals `[view, row, column]`, by the widest strips of air that there are.

    They are `anchored` if zero is known to be the open beam, as it is from flats.
    """
    columns = sample.shape[2]
    widths = sorted({max(4, columns // share // 2 * 2) for share in (8, 16, 32, 64)}, reverse=True)
    for width in widths:
        if (levels := _levels(sample, width, anchored)).in_air:
            break
    return levels


def _levels(sample: np.ndarray, width: int, anchored: bool) -> Levels:
    views, _, columns = sample.shape
    # [view, strip, column], the outermost column first. A holder or the object may cover some.
    strips = np.concatenate([sample[..., :width], sample[..., : -width - 1 : -1]], axis=1)
    means = strips.mean(axis=2, dtype=float)
    lowest = means.min(axis=1)
    clearest = strips[:, means.mean(axis=0).argmin()]
    bends = np.diff(clearest[:: max(1, views // 128)], 2)
    static = median(bends)
    noise = float(robust_deviation(bends - static)) / 6**0.5 + 1e-6 * float(np.abs(lowest).max())
    # Stripes and the noise of the flats are the same in every view.
    pattern = 1.25 * float(np.abs(static).mean()) / 6**0.5
    used = means <= lowest[:, None] + 4 * np.hypot(noise, pattern) / width**0.5
    count = used.sum(axis=1)
    level = (means * used).sum(axis=1) / count

    # How far each strip would rise, if it went on to the middle of the detector.
    lever = 2 * columns / width
    rises = lever * (means - strips[..., : width // 2].mean(axis=2))
    rise = (rises * used).sum(axis=1) / count
    rise_error = lever * noise / np.sqrt(width * count)
    size = float(np.sqrt(np.mean(level**2)))
    fixed_error = lever * pattern / float(np.sqrt(width * np.median(count)))
    flat = np.abs(rise) < 3.5 * np.hypot(rise_error, fixed_error) + 4 * _FLAT * size
    error = noise / float(np.sqrt(width * np.median(count)))
    if flat.mean() < _HALF_THE_VIEWS:
        return Levels(level, error, False)

    rise, seen, scatter = rise[flat], level[flat], float(rise[flat].std()) + 1e-12
    mean_error = float(np.hypot(fixed_error, scatter / len(seen) ** 0.5))
    # Where the object sets the level, the rise changes with it.
    follows = abs(np.mean(rise * (seen - seen.mean()))) / (seen.std() + 1e-12)
    level_enough = (
        abs(rise.mean()) < 3 * mean_error + _FLAT * size
        and follows < 4 * scatter / len(seen) ** 0.5 + _FLAT * size
    )
    # A level above zero in every view may be that of a wide object. Its shadow would deepen from
    # the edge to the middle by half the rise, where beside air it deepens without any.
    some = slice(None, None, max(1, views // 16))
    middle = sample[some, :, columns // 4 : -(columns // 4)].mean(axis=2).max(axis=1)
    shadow = float(np.mean(middle - level[some]))
    beside_air = shadow > max(0.1 * seen.mean(), 4 * (abs(rise.mean()) + 1.5 * mean_error))
    reaches_air = anchored and np.percentile(seen, 5) < 0.15 * size + error
    in_air = level_enough and (reaches_air or (beside_air and flat.mean() > _MOST_VIEWS))
    every = np.arange(views)
    level = _smoothed(np.interp(every, every[flat], seen), error)
    in_air = in_air and not (
        _only_at_edges(sample, level) or _brighter_inside(sample, level, noise)
    )
    return Levels(level, error, bool(in_air))


def _patches(sample: np.ndarray) -> np.ndarray:
    """Medians of a few columns side by side, which zingers and single stripes do not move."""
    width = max(4, sample.shape[2] // 64)
    whole = sample[..., : sample.shape[2] // width * width]
    return median(np.moveaxis(whole.reshape(*sample.shape[:2], -1, width), 3, 0))


def _brighter_inside(sample: np.ndarray, level: np.ndarray, noise: float) -> bool:
    """Whether many rays are brighter than `level`, which is then that of a wall and not of air."""
    some = spread(len(sample), 32)
    above = _patches(sample[some]) - level[some, None, None]
    return bool(np.percentile(above, 10) < -_BRIGHTER - noise)


def _only_at_edges(sample: np.ndarray, level: np.ndarray) -> bool:
    """Whether the views as a whole clearly do not follow `level`, as they would follow the beam.

    An object that covers the edges in some views has no more mass in those than in the others.
    """
    if len(level) < 12 or not (size := float(level.std())) > 0:
        return False
    change, whole = level - level.mean(), sample.mean(axis=(1, 2), dtype=float)
    share = float(change @ whole) / (len(level) * size**2)
    # What the object adds to the views changes slowly, so they count as about eight.
    error = float(np.std(whole - share * change)) / size / 8**0.5
    return share < min(0.3, 1 - 4 * error)


def _smoothed(level: np.ndarray, error: float) -> np.ndarray:
    """A cubic in place of the levels, where it leaves only their noise."""
    if len(level) < 12:
        return level
    time = np.linspace(-1, 1, len(level))
    curve = np.polyval(np.polyfit(time, level, 3), time)
    return curve if np.std(level - curve) < 1.5 * error else level


def floor(sample: np.ndarray) -> tuple[float, bool] | None:
    """The lowest level of anchored line integrals, if it is below zero, and whether it is air.

    No ray gains photons, so a steady beam is at least that much brighter than the flats. Where air
    shows in some views, many patches share the level, and few lie just above it.
    """
    if len(sample) < 12:
        return None
    patches = _patches(sample[:: max(1, len(sample) // 256)])
    # A level that only one place on the detector has is that of faulty pixels.
    lowest = np.percentile(patches, 2, axis=0).min(axis=0)
    if (level := float(np.sort(lowest)[1])) > -_BRIGHTER:
        return None
    bright = patches[1:-1] <= np.percentile(patches[1:-1], 5)
    noise = float(robust_deviation(np.diff(patches, 2, axis=0)[bright])) / 6**0.5 + 1e-3
    for _ in range(3):
        apart = np.abs(patches - level)
        level = float(np.median(patches[apart <= apart.min() + 3 * noise]))
    # A turn or half turn ends with the rays that it began with, unless the beam has changed.
    faded = abs(float(patches[:2].mean() - patches[-2:].mean()))
    if level > -_BRIGHTER - 3 * noise or faded > -level / 2:
        return None
    height = (patches - level) / noise
    at, above = np.abs(height) < 2, (height > 3) & (height < 7)
    # The outermost rays of a cylinder also keep their level, but not those beside them.
    wide = (at[..., 1:] & at[..., :-1]).sum()
    return level, bool(wide > max(8, above.sum()) and (height < -4).sum() < 0.1 * at.sum())


def flicker(sample: np.ndarray) -> float:
    """The standard deviation of jumps that all the rays of a view share; zero without any."""
    if len(sample) < 48:
        return 0.0
    rays = sample.reshape(len(sample), -1)
    bends = np.diff(rays[:, :: max(1, rays.shape[1] // 128)], 2, axis=0)
    common = median(bends.T)
    size = float(robust_deviation(common))
    # An object's own changes are smooth, where the second differences of jumps alternate.
    alternates = common[1:] @ common[:-1] < -0.4 * (common @ common)
    chance = 0.4 * robust_deviation(bends - common[:, None])
    return size / 6**0.5 if alternates and size > chance else 0.0
