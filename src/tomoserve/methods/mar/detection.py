"""Finding the metal, and what else in a series limits its correction."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import ndimage

from tomoserve.data import Volume
from tomoserve.methods.common.slices import AIR_HU
from tomoserve.methods.common.slices import scanned as slices_scanned
from tomoserve.runtime.contract import Monitor

_BELOW_AIR_HU = -1250.0
# Some scanners clip at 2976 HU. Bone stays far below that; only enamel can come near.
BRIGHT_HU = 2950.0
# Nothing in the body is this bright.
SURELY_METAL_HU = 4500.0
# The blurred edge of metal, and metal that only partly fills a slice.
EDGE_HU = 2500.0
_NEARBY_MM = 3.0
# Enamel holds no disc of this radius, lies on dentine, and does not streak.
_ENAMEL_MM = 1.6
_DENTINE_HU, _DENTINE_SHARE, _DENTINE_MM = 1200.0, 0.15, (1.0, 2.5)
_STREAKED = 1.2
# Past this share of a slice, nearly every ray meets metal and nothing is left to correct from.
MOST_METAL = 0.15
JOINED = np.ones((3, 3), bool)


@dataclass
class Survey:
    """`metal` maps each slice that has some to its flat pixel indices."""

    metal: dict[int, np.ndarray] = field(default_factory=dict)
    enamel: list[int] = field(default_factory=list)
    """Slices that are as bright as metal somewhere, but only in enamel."""
    greatest_hu: float = -math.inf

    def save(self, path: Path) -> None:
        pixels = [np.column_stack([np.full(len(at), k), at]) for k, at in self.metal.items()]
        np.save(path, np.concatenate([np.empty((0, 2), np.int64), *pixels]))


def load_masks(path: Path, slices: list[int], shape: tuple[int, ...]) -> np.ndarray:
    """The metal of some slices of a saved survey."""
    pixels, masks = np.load(path, mmap_mode="r"), np.zeros((len(slices), math.prod(shape)), bool)
    for mask, index in zip(masks, slices, strict=True):
        start, stop = np.searchsorted(pixels[:, 0], [index, index + 1])
        mask[pixels[start:stop, 1]] = True
    return masks.reshape(len(slices), *shape)


def scanned(hu: np.ndarray, volume: Volume) -> np.ndarray:
    """Which pixels hold a measurement. Scanners also pad without saying so, far below air."""
    measured = slices_scanned(hu, volume)
    corners = hu[[0, 0, -1, -1], [0, -1, 0, -1]]
    if corners[0] < _BELOW_AIR_HU and (corners == corners[0]).all():
        measured &= hu != corners[0]
    return measured


def read_slice(volume: Volume, index: int) -> np.ndarray:
    """One slice in HU, with air where nothing was measured."""
    hu = np.asarray(volume.voxels[index], dtype=np.float32)
    return np.where(scanned(hu, volume), hu, np.float32(AIR_HU))


def survey(volume: Volume, threshold_hu: float | None, monitor: Monitor) -> Survey:
    """Find the metal: all from `threshold_hu` up, or without one, what is bright and not enamel."""
    found, count = Survey(), volume.shape[0]
    slice_mm, *pixel_mm = volume.spacing_mm or (1.0, 0.5, 0.5)
    bright: dict[int, list[np.ndarray]] = {}
    proven: dict[int, np.ndarray] = {}
    for index in range(count):
        monitor.progress("finding metal", index, count)
        hu = read_slice(volume, index)
        found.greatest_hu = max(found.greatest_hu, peak := float(hu.max()))
        if peak < (threshold_hu or BRIGHT_HU):
            continue
        if threshold_hu:
            found.metal[index] = np.flatnonzero(hu >= threshold_hu)
            continue
        labels, _ = ndimage.label(hu >= EDGE_HU, JOINED)
        regions = ndimage.value_indices(labels, ignore_value=0).values()
        bright[index] = [np.ravel_multi_index(region, hu.shape) for region in regions]
        if sure := [at for at in bright[index] if _is_metal(hu, at, math.prod(pixel_mm) ** 0.5)]:
            proven[index] = np.concatenate(sure)

    # An implant's tip hardly streaks, so it counts by what it touches in the slices nearby.
    reach = max(1, min(round(_NEARBY_MM / slice_mm), 20))
    for order in (sorted(bright), sorted(bright, reverse=True)):
        for index in order:
            nearby = range(index - reach, index + reach + 1)
            known = [source[k] for source in (proven, found.metal) for k in nearby if k in source]
            touched = np.zeros(math.prod(volume.shape[1:]), bool)
            for at in known:
                touched[at] = True
            if regions_here := [at for at in bright[index] if touched[at].any()]:
                found.metal[index] = np.concatenate(regions_here)
    found.metal = dict(sorted(found.metal.items()))
    found.enamel = [index for index in bright if index not in found.metal]
    return found


def _is_metal(hu: np.ndarray, pixels: np.ndarray, pixel_mm: float) -> bool:
    peak = hu.flat[pixels].max()
    if not BRIGHT_HU <= peak < SURELY_METAL_HU:
        return bool(peak >= SURELY_METAL_HU)
    rows, columns = np.unravel_index(pixels, hu.shape)
    margin = min(math.ceil(_DENTINE_MM[1] / pixel_mm) + 1, 100)
    top, left = max(0, rows.min() - margin), max(0, columns.min() - margin)
    near = hu[top : rows.max() + margin + 1, left : columns.max() + margin + 1]
    region = np.zeros(near.shape, bool)
    region[rows - top, columns - left] = True
    depth = ndimage.distance_transform_edt(region & (near >= BRIGHT_HU)).max() - 0.5
    if depth * pixel_mm > _ENAMEL_MM:
        return True
    away_mm = ndimage.distance_transform_edt(~region) * pixel_mm
    around = near[(away_mm >= max(_DENTINE_MM[0], 1.4 * pixel_mm)) & (away_mm <= _DENTINE_MM[1])]
    if np.count_nonzero(around >= _DENTINE_HU) <= _DENTINE_SHARE * around.size:
        return True
    return _streakiness(hu, rows, columns, pixel_mm) >= _STREAKED


def _streakiness(hu: np.ndarray, rows: np.ndarray, columns: np.ndarray, pixel_mm: float) -> float:
    """How much more the image around some pixels varies across the rays from them than along.

    Anatomy and noise give about 1 or less. Square roots keep a few strong edges from deciding.
    """
    centre = rows.mean(), columns.mean()
    inner = np.hypot(rows - centre[0], columns - centre[1]).max() + 2
    outer = inner + np.clip(25 / pixel_mm, 12, 100)
    box = tuple(slice(max(0, int(c - outer)), int(c + outer) + 2) for c in centre)
    near = hu[box]
    y, x = (
        np.arange(size) + span.start - c
        for size, span, c in zip(near.shape, box, centre, strict=True)
    )
    y, radius = y[:, None], np.hypot(y[:, None], x)
    ring = (radius > inner) & (radius < outer) & (ndimage.minimum_filter(near, 3) > -500)
    down, right = ndimage.sobel(near, 0), ndimage.sobel(near, 1)
    along, across = (
        np.sqrt(np.abs(part[ring]) / radius[ring]).sum()
        for part in (down * y + right * x, down * x - right * y)
    )
    return float(across / along) if along else 0.0
