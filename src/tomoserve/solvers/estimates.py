"""Noise and contrast as the data show them, from which a prior's weight follows. Host arrays."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.coverage import views_per_voxel

_SIGMA_PER_MEDIAN = 1.4826  # of the absolute value of Gaussian noise
# Rays count as passing through the object above this share of the high line integrals.
_INSIDE = 0.25
# Weights of estimated noise span at most exp(this), so that no ray is ignored.
_WIDEST_WEIGHTS = 6.0
# These three are from benchmarks/weights.py.
_EDGE_SHARE = 0.5  # of a detector pixel
_SPARSITY_POWER = 0.3
# Larger tiles straddle masked air, and then understate the noise.
_TILE = 6
# The size of texture as a share of the attenuation, from benchmarks/lesions.py.
_TEXTURE_SHARE = 0.06


@dataclass(frozen=True)
class Profile:
    """Sample line integrals `[view, row, column]`, split into a smooth level and a roughness."""

    values: np.ndarray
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

    @cached_property
    def width(self) -> float:
        """The object's mean width in detector pixels, in the row where it is widest."""
        return float(self.inside.mean(axis=0).sum(axis=1).max())


def profile(sample: np.ndarray, photons: float | None = None) -> Profile:
    """The profile of some rows of a scan."""
    wide = np.pad(sample, ((0, 0), (0, 0), (2, 2)), mode="reflect")
    level = np.asarray(sum(wide[..., k : k + sample.shape[2]] for k in range(5))) / 5
    roughness = np.abs(np.diff(wide[..., 1:-1], 2)) / math.sqrt(6)
    high = max(float(np.quantile(level.max(axis=2), 0.9)), 0.0)
    return Profile(sample, level, roughness, high, photons)


def noise(seen: Profile, growth: float = 0.0) -> float:
    """Typical noise of rays through the object, brought to `b = 0` by its `noise_growth`."""
    inside = seen.inside
    weighted = seen.roughness[inside] * np.exp(-growth / 2 * seen.level[inside])
    return _SIGMA_PER_MEDIAN * float(np.median(weighted))


def ray_noise(seen: Profile, growth: float) -> np.ndarray:
    """The noise of each ray that was `seen`."""
    return np.asarray(noise(seen, growth) * np.exp(growth / 2 * np.minimum(seen.level, seen.high)))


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


def sparsity_gain(seen: Profile) -> float:
    """How much more weight the prior needs to fill in between the views; 1 with enough of them."""
    return float(max(1.0, seen.width / (2 * seen.level.shape[0])) ** _SPARSITY_POWER)


def prior_weight(error: float, geometry: Geometry, grid: Grid) -> float:
    """The weight of total variation that just balances an `error` in the data term's slope.

    Backprojection adds up the errors of all views as a random walk. The weight grows with the
    voxel as the sum of differences shrinks, so that the prior on the object is that of any grid.
    """
    views, rows = rays_through(geometry, grid)
    return grid.voxel_mm * rows * math.sqrt(views) * error


def noise_step(seen: Profile, geometry: Geometry, grid: Grid) -> float:
    """The scale in 1/mm of the differences that noise makes between neighbouring voxels."""
    views, _ = rays_through(geometry, grid)
    pitch = geometry.pixel_mm / geometry.magnification
    return noise(seen) / (pitch * math.sqrt(views)) * grid.voxel_mm / pitch


def texture_gain(seen: Profile, geometry: Geometry, grid: Grid) -> float:
    """How much of its weight a prior needs where it keeps texture: less as the noise sinks below
    the texture, unless the views are few.

    On a helix, what voxels cannot explain counts as noise. The rows sweep past each edge, so that
    this error changes from view to view, and spreads over the slice as windmill artefacts.
    """
    error = math.hypot(noise(seen), grid_error(seen, geometry) if geometry.helical else 0)
    pitch = geometry.pixel_mm / geometry.magnification
    step = error / math.sqrt(rays_through(geometry, grid)[0]) * grid.voxel_mm / pitch
    texture = _TEXTURE_SHARE * contrast_per_mm(seen, geometry) * grid.voxel_mm
    plenty = np.clip(2 * rays_through(geometry, grid)[0] / seen.width - 1, 0, 1)
    return float((step / math.hypot(step, texture)) ** plenty) if texture else 1.0


def rays_through(geometry: Geometry, grid: Grid) -> tuple[float, float]:
    """In how many views a voxel is seen, and by how many detector rows in each."""
    views = float(views_per_voxel(geometry))
    if geometry.independent_slices:
        return views, 1.0
    return views, grid.slice_mm * geometry.magnification / geometry.row_mm


def image_noise(images: np.ndarray, above: float | None = None) -> float:
    """The level of white noise that is as strong as the noise of `images` is in its worst band.

    Reconstruction and smoothing correlate neighbouring voxels, so the finest band alone would
    understate it. Each band is measured in the quieter tiles, where anatomy adds least. Air is left
    out, since it is often clipped or masked; so is all that is not `above` a value, where given.
    """
    low, high = np.quantile(images, (0.01, 0.99))
    levels, floor = [0.0], low + 0.1 * (high - low) if above is None else above
    for size in (1, 2):
        tile = min(_TILE, min(images.shape[1:]) // (2 * size))
        if not tile:
            break
        quads = _blocks(_blocks(images, size).mean(axis=(2, 4)), 2)
        detail = np.diff(np.diff(quads, axis=2), axis=4)[:, :, 0, :, 0].astype(np.float64) / 2
        spread = np.sqrt(_blocks(detail**2, tile).mean(axis=(2, 4)))
        inside = _blocks(images, 2 * size * tile).mean(axis=(2, 4)) > floor
        if inside.any():
            # The lower quartile of the spread of so few values falls short by about this much.
            quiet = np.quantile(spread[inside], 0.25) / (1 - 0.52 / tile)
            # Where most tiles hold an edge, most single values still do not.
            values = _blocks(np.abs(detail), tile).swapaxes(2, 3)[inside]
            levels.append(size * float(min(quiet, _SIGMA_PER_MEDIAN * np.median(values))))
    return max(levels)


def _blocks(images: np.ndarray, size: int) -> np.ndarray:
    """Whole squares of `size` voxels, as `[slice, square y, y, square x, x]`."""
    height, width = (side // size for side in images.shape[1:])
    return images[:, : size * height, : size * width].reshape(-1, height, size, width, size)
