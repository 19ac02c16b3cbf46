"""Noise and contrast as the data show them, from which a prior's weight follows. Host arrays."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomoserve.geometry import ConeBeam, Geometry, Grid

_SIGMA_PER_MEDIAN = 1.4826  # of the absolute value of Gaussian noise
# Rays count as passing through the object above this share of the high line integrals.
_INSIDE = 0.25
# Weights of estimated noise span at most exp(this), so that no ray is ignored.
_WIDEST_WEIGHTS = 6.0
# These two were set on simulated scans of anatomy, which is best with somewhat less, and of
# piecewise constant phantoms, which are best with more.
_EDGE_SHARE = 0.5
_WEIGHT_PER_ERROR = 1.8


@dataclass(frozen=True)
class Profile:
    """Sample line integrals `[view, row, column]`, split into a smooth level and a roughness."""

    level: np.ndarray
    roughness: np.ndarray
    """Absolute second differences along rows, scaled to the size of white noise."""
    high: float
    """A line integral through the thick of the object."""
    photons: float | None
    """The mean count of the open beam, where the scan has counts."""

    @cached_property
    def inside(self) -> np.ndarray:
        inside = self.level > _INSIDE * self.high
        return inside if inside.any() else np.ones_like(inside)


def profile(sample: np.ndarray, photons: float | None = None) -> Profile:
    """The profile of some rows of a scan."""
    wide = np.pad(sample, ((0, 0), (0, 0), (2, 2)), mode="reflect")
    level = sum(wide[..., k : k + sample.shape[2]] for k in range(5)) / np.float32(5)
    roughness = np.abs(np.diff(wide[..., 1:-1], 2)) / math.sqrt(6)
    high = max(float(np.quantile(level.max(axis=2), 0.9)), 0.0)
    return Profile(level, roughness, high, photons)


def noise(seen: Profile, growth: float = 0.0) -> float:
    """Typical noise of rays through the object, brought to `b = 0` by its `noise_growth`."""
    inside = seen.inside
    weighted = seen.roughness[inside] * np.exp(-growth / 2 * seen.level[inside])
    return _SIGMA_PER_MEDIAN * float(np.median(weighted))


def noise_growth(seen: Profile) -> float:
    """The `k` by which the variance of a line integral `b` grows as `exp(k b)`.

    It is 1 for the logarithm of counts and 0 for even noise, and follows the data's scale.
    """
    inside = seen.inside
    order = np.argsort(seen.level[inside], kind="stable")
    if len(order) < 512 or not seen.high:
        return 0.0
    levels, spreads = (
        np.array([np.median(group) for group in np.array_split(values[inside][order], 16)], float)
        for values in (seen.level, seen.roughness)
    )
    if not spreads.all() or np.ptp(levels) < 0.1 * seen.high:
        return 0.0
    slope = np.polyfit(levels / seen.high, 2 * np.log(spreads), 1)[0]
    return float(np.clip(slope, 0, _WIDEST_WEIGHTS)) / seen.high


def contrast_per_mm(seen: Profile, geometry: Geometry) -> float:
    """The attenuation of the uniform disc whose projections have the same sum and energy."""
    pitch = geometry.pixel_mm / geometry.magnification
    size = np.abs(seen.level).astype(np.float64)
    mass, energy = size.sum(axis=2).mean(axis=0), (size**2).sum(axis=2).mean(axis=0)
    densest = int(mass.argmax())
    if not mass[densest]:
        return 0.0
    return float(9 * math.pi**3 / 256 * energy[densest] ** 2 / mass[densest] ** 3 / pitch)


def grid_error(seen: Profile, geometry: Geometry) -> float:
    """What voxels cannot explain of a line integral, since edges run through them."""
    pitch = geometry.pixel_mm / geometry.magnification
    return _EDGE_SHARE * contrast_per_mm(seen, geometry) * pitch


def prior_weight(error: float, geometry: Geometry, grid: Grid) -> float:
    """The weight of total variation that balances an `error` in the data term's slope.

    Backprojection adds up the errors of all views as a random walk. The weight grows with the
    voxel as the sum of differences shrinks, so that the prior on the object is that of any grid.
    """
    views, size = float(geometry.shape[0]), grid.voxel_mm
    if isinstance(geometry, ConeBeam):
        row = geometry.row_mm / geometry.magnification
        size *= grid.slice_mm / row
        # On a helix, each voxel is in only some of the views.
        views *= min(1.0, geometry.rows * row / max(float(np.ptp(geometry.source_z_mm())), row))
    return _WEIGHT_PER_ERROR * size * math.sqrt(views) * error


def image_noise(images: np.ndarray) -> float:
    """The level of white noise that is as strong as the noise of `images` is in its worst band.

    Reconstruction and smoothing correlate neighbouring voxels, so the finest band alone would
    understate it. Air is left out, since it is often clipped or masked.
    """
    low, high = np.quantile(images, (0.01, 0.99))
    levels, size = [0.0], 1
    while size <= 4 and min(images.shape[1:]) >= 8 * size:
        count, height, width = (images.shape[0], *(side // (2 * size) for side in images.shape[1:]))
        blocks = images[:, : 2 * size * height, : 2 * size * width]
        blocks = blocks.reshape(count, height, 2, size, width, 2, size).mean(axis=(3, 6))
        detail = np.abs(np.diff(np.diff(blocks, axis=2), axis=4))[:, :, 0, :, 0] / 2
        inside = blocks.mean(axis=(2, 4)) > low + 0.1 * (high - low)
        if inside.any():
            levels.append(_SIGMA_PER_MEDIAN * size * float(np.median(detail[inside])))
        size *= 2
    return max(levels)
