"""Telling metal from the glare around it, which can be as bright."""

import numpy as np
from scipy import ndimage

from tomoserve.pipelines.mar.detection import BRIGHT_HU, JOINED, SURELY_METAL_HU

# Metal ends within a pixel or two. What is still this bright further out fades, as a streak does.
_GLARE_HU = 1800.0
_MARGIN = 3


def outline(hu: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """The pixels of `bright[y, x]` that are metal."""
    metal = np.zeros_like(bright)
    groups, _ = ndimage.label(ndimage.binary_dilation(bright, JOINED, _MARGIN), JOINED)
    for number, box in enumerate(ndimage.find_objects(groups), 1):
        group, near = bright[box] & (groups[box] == number), hu[box]
        peak = near[group].max()
        # Some scanners compress the top of the range instead of clipping it, and show no glare.
        if peak >= SURELY_METAL_HU or (
            peak >= BRIGHT_HU and (near == peak).sum() >= group.sum() / 5
        ):
            core = group & (near >= np.clip(peak / 4, BRIGHT_HU, SURELY_METAL_HU))
            group = _without_flares(near, core)
        metal[box] |= group
    return metal


def _without_flares(hu: np.ndarray, region: np.ndarray) -> np.ndarray:
    """`region` less its small protrusions and islands that have a soft edge."""
    depth = ndimage.distance_transform_edt(region)
    radius = 0.8 * depth.max()
    bulk = region & (ndimage.distance_transform_edt(depth < radius) <= radius)
    away = ndimage.distance_transform_edt(~region)
    ring = (away > 1.5) & (away < 2.5)
    pieces, count = ndimage.label(region & ~bulk)
    kept = region.copy()
    for number in range(1, count + 1):
        piece = pieces == number
        around = hu[ring & ndimage.binary_dilation(piece, JOINED, 2)]
        is_faint = piece.sum() < bulk.sum() and hu[piece].max() < SURELY_METAL_HU
        if is_faint and around.size and np.percentile(around, 80) > _GLARE_HU:
            kept &= ~piece
    return kept
