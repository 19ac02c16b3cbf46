"""What a prior costs: the share of a small faint disc's contrast that it leaves. Host arrays.

Small patches are solved with and without the disc, under the same noise. That takes hundredths of
a second, where a second reconstruction would double the job.
"""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import fft, ndimage

from tomoserve.geometry import Geometry, Grid
from tomoserve.solvers.denoise import denoise
from tomoserve.solvers.estimates import Profile, rays_through
from tomoserve.solvers.prior import Prior
from tomoserve.solvers.texture import material_level

CONTRAST = 0.035
"""Of the disc, as a share of the surrounding attenuation: 35 HU in water."""
_DIAMETER_MM, _DIAMETER_VOXELS = 7.5, (4.0, 20.0)
_PATCHES, _STEPS = 6, 40


@dataclass(frozen=True)
class Disc:
    """A disc in the middle of a square patch. It runs through all slices."""

    diameter: float
    """In voxels."""
    contrast: float

    @classmethod
    def faint(cls, voxel_mm: float, level: float) -> "Disc":
        """The size of a small lesion, or the nearest that suits the voxels."""
        return cls(float(np.clip(_DIAMETER_MM / voxel_mm, *_DIAMETER_VOXELS)), CONTRAST * level)

    @property
    def mask(self) -> np.ndarray:
        side = fft.next_fast_len(math.ceil(2 * self.diameter) + 10, real=True)
        return np.asarray(np.hypot(*(np.indices((side, side)) - side // 2)) <= self.diameter / 2)

    @property
    def image(self) -> np.ndarray:
        return (self.contrast * self.mask).astype(np.float32)

    def kept(self, with_it: np.ndarray, without: np.ndarray) -> float:
        return float((with_it - without)[:, self.mask].mean()) / self.contrast


def kept_in_scan(
    disc: Disc,
    prior: Prior,
    seen: Profile,
    geometry: Geometry,
    grid: Grid,
    *,
    weights: np.ndarray | float,
    noise: np.ndarray | float,
) -> float:
    """Under a data term with these `weights`, where the rays that were `seen` have this `noise`.

    Near one place `A^T W A` is a filter that falls as 1 / frequency, and so is the covariance of
    the data term's gradient. Their sizes are geometric means over the rays, each of which counts
    by the material that it crosses. The bright rays along the outline would rule a plain mean.
    """
    mass = np.maximum(seen.level, 0, dtype=np.float64) + 1e-300
    weight, variance = (
        math.exp((mass * np.log(np.float64(1e-300) + each)).sum() / mass.sum())
        for each in (weights, (weights * noise) ** 2)
    )
    views, rows = rays_through(geometry, grid)
    pitch = geometry.pixel_mm / geometry.magnification
    side = len(disc.mask)
    down, across = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
    frequency = np.maximum(np.hypot(down, across), 1 / side)
    # Voxels blur, and the detector sees nothing finer than its pixels.
    blur = (np.sinc(down) * np.sinc(across)) ** 2 * (frequency * pitch < 0.71 * grid.voxel_mm)
    shape = (blur / (side * frequency)).astype(np.float32)
    # In units of the disc's contrast and of the greatest curvature, which suit float32.
    scale = views * rows * grid.voxel_mm**3 * side / (math.pi * pitch)
    force = scale * weight * disc.contrast
    scaled = Prior(prior.weight / force, prior.knee / disc.contrast, prior.scales, prior.spared)
    white = np.random.default_rng(0).standard_normal((_PATCHES, side, side), np.float32)
    pull = _filter(white, np.sqrt(shape)) * np.float32(math.sqrt(scale * variance) / force)
    unit = Disc(disc.diameter, 1.0)
    return unit.kept(
        *(_solve(truth, pull, shape, scaled) for truth in (unit.image, 0 * unit.image))
    )


def _filter(patches: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return np.asarray(fft.irfft2(fft.rfft2(patches) * gain, patches.shape[1:]))


def _solve(truth: np.ndarray, pull: np.ndarray, curvature: np.ndarray, prior: Prior) -> np.ndarray:
    """Minimise `(x - truth) H (x - truth) / 2 + pull . x + R(x)` by FISTA, where `H <= 1`."""
    x = ahead = truth + np.zeros_like(pull)
    dual, length, steady = prior.new_dual(x), np.ones((1, *truth.shape), np.float32), pull
    for step in range(_STEPS):
        if step % 5 == 4 and (spared := prior.smooth_pull(dual)) is not None:
            steady = pull - spared
        gradient = _filter(ahead - truth, curvature) + steady
        last, x = x, prior.step(ahead, gradient, length, dual, sweeps=3)
        ahead = x + min(step / (step + 3), 0.85) * (x - last)
    return x


def planted_in_image(
    images: np.ndarray, prior: Prior, voxel_mm: float, iterations: int
) -> tuple[Disc, float] | None:
    """A disc, and what `denoise` keeps of it in the commonest material of `images`.

    Those are neighbouring slices whose air is 0. None where they have no room for a disc.
    """
    smooth = ndimage.gaussian_filter(images[len(images) // 2], 2.0)
    disc = Disc.faint(voxel_mm, level := material_level(smooth))
    side = len(disc.mask)
    even = ndimage.minimum_filter(np.abs(smooth - level) < level / 5, math.ceil(disc.diameter))
    corners = np.argwhere(even[side // 2 :, side // 2 :][: -side // 2, : -side // 2])
    if not (level and len(corners)):
        return None
    chosen = np.random.default_rng(0).choice(corners, 2 * _PATCHES)
    # Side by side, as one image. The seams are too far from the discs to matter.
    patches = np.concatenate([images[:, y : y + side, x : x + side] for y, x in chosen], axis=1)
    with_it, without = (
        next(islice(denoise(noisy, prior), iterations - 1, None)).image.reshape(-1, side, side)
        for noisy in (patches + np.tile(disc.image, (len(chosen), 1)), patches)
    )
    return disc, disc.kept(with_it, without)


def finding(disc: Disc, kept: float, voxel_mm: float) -> dict[str, float]:
    """The report's `faint_disc`."""
    return {
        "diameter_mm": float(f"{disc.diameter * voxel_mm:.3g}"),
        "relative_contrast": CONTRAST,
        "contrast_kept": round(min(max(kept, 0.0), 1.0), 2),
    }
