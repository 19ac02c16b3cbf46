"""Noise and contrast as the data show them, from which a prior's weight follows. Host arrays."""

import math
from dataclasses import dataclass

import numpy as np

from tomoserve.geometry import ConeBeam, Geometry, Grid

_SIGMA_PER_MEDIAN = 1.4826  # of the absolute value of Gaussian noise
# Rays count as passing through the object above this share of the high line integrals.
_INSIDE = 0.25
# Weights of estimated noise span at most exp(this), so that no ray is ignored.
_WIDEST_WEIGHTS = 6.0


@dataclass(frozen=True)
class Profile:
    """Sample line integrals `[view, row, column]`, split into a smooth level and a roughness."""

    level: np.ndarray
    roughness: np.ndarray
    """Absolute second differences along rows, scaled to the size of white noise."""
    high: float
    """A line integral through the thick of the object."""

    @property
    def inside(self) -> np.ndarray:
        inside = self.level > _INSIDE * self.high
        return inside if inside.any() else np.ones_like(inside)


def profile(sample: np.ndarray) -> Profile:
    """The profile of some rows of a scan."""
    wide = np.pad(sample, ((0, 0), (0, 0), (2, 2)), mode="reflect")
    level = sum(wide[..., k : k + sample.shape[2]] for k in range(5)) / np.float32(5)
    roughness = np.abs(np.diff(wide[..., 1:-1], 2)) / math.sqrt(6)
    return Profile(level, roughness, max(float(np.quantile(level.max(axis=2), 0.9)), 0.0))


def noise(seen: Profile, growth: float = 0.0) -> float:
    """Typical noise of a ray through the object, times its weight `exp(-growth * b)`."""
    inside = seen.inside
    weighted = seen.roughness[inside] * np.exp(-growth * seen.level[inside])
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
    return float(1.09 * energy[densest] ** 2 / mass[densest] ** 3 / pitch)


def prior_weight(seen: Profile, geometry: Geometry, grid: Grid, growth: float) -> float:
    views, pitch = float(geometry.shape[0]), geometry.pixel_mm / geometry.magnification
    area = grid.voxel_mm
    if isinstance(geometry, ConeBeam):
        row = geometry.row_mm / geometry.magnification
        area *= grid.slice_mm / row
        views *= min(1.0, geometry.rows * row / max(float(np.ptp(geometry.source_z_mm())), row))
    typical_weight = math.exp(-growth * float(np.median(seen.level[seen.inside])))
    model_error = MODEL * contrast_per_mm(seen, geometry) * pitch * typical_weight
    return FACTOR * area * math.sqrt(views) * math.hypot(noise(seen, growth), model_error)


MODEL, FACTOR = 0.7, 2.0


def image_noise(images: np.ndarray, ignore: np.ndarray) -> float:
    pass
