"""Telling metal from the glare around it, which can be as bright."""

import numpy as np
from scipy import ndimage

from tomoserve.methods.common.slices import AIR_HU
from tomoserve.methods.mar.detection import BRIGHT_HU, JOINED, SURELY_METAL_HU

# Metal ends within a pixel or two. What is still this bright further out fades, as a streak does.
# It lies above dentine and most bone, so that metal set in those is not taken for glare.
_GLARE_HU = 1600.0
# The rim of a dark streak has the floor of the range on one side, and this on the other.
_RIM_HU = 800.0
# Amalgam and gold pass this, and steel rarely does.
_DENSE_HU = 25_000.0
_MARGIN = 3
# Pixels from the middle of a solid piece of metal to its edge, at least.
_SOLID = 2.5
_MOST_SOLIDS = 64
_TIP = 16


def outline(hu: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """The pixels of `bright[y, x]` that are metal."""
    metal, clipped = bright.copy(), np.zeros_like(bright)
    groups, _ = ndimage.label(ndimage.binary_dilation(bright, JOINED, _MARGIN), JOINED)
    for number, box in enumerate(ndimage.find_objects(groups), 1):
        group, near = bright[box] & (groups[box] == number), hu[box]
        peak = near[group].max()
        # Some scanners compress the top of the range instead of clipping it, and show no glare.
        plateau = peak >= BRIGHT_HU and (near[group] == peak).mean() >= 0.1
        if plateau or peak >= SURELY_METAL_HU:
            # Dense metal throws thin streaks past 4500 HU. Lighter metal beside it is thicker.
            thick = ndimage.binary_opening(near >= SURELY_METAL_HU, JOINED)
            metal[box] &= ~group | thick | (near >= max(peak / 4, BRIGHT_HU))
            if peak >= _DENSE_HU and (near <= AIR_HU).any():
                # Between such metals, glare is as thick and as bright as titanium.
                metal[box] &= ~group | ndimage.binary_fill_holes(near >= peak / 2)
            clipped[box] |= group & metal[box] & (peak < SURELY_METAL_HU)
    if clipped.any():
        box = tuple(slice(max(0, at.min() - 4), at.max() + 5) for at in np.nonzero(clipped))
        metal[box] &= ~_glare(hu[box], clipped[box], float(hu.min()))
    return metal


def _bulk(region: np.ndarray) -> np.ndarray:
    """The thickest part of each solid piece in `region`, without what sticks out of it."""
    depth, bulk = ndimage.distance_transform_edt(region), np.zeros_like(region)
    for _ in range(_MOST_SOLIDS):
        if (deepest := depth.max()) < _SOLID:
            break
        away = ndimage.distance_transform_edt(depth < 0.8 * deepest)
        bulk |= away <= 0.8 * deepest
        depth[away <= 3 * deepest] = 0
    return bulk & region


def _glare(hu: np.ndarray, region: np.ndarray, floor: float) -> np.ndarray:
    """The parts of a saturated `region` that are flares on solid metal, or rims of dark streaks."""
    glare, bulk = np.zeros_like(region), _bulk(region)
    if not bulk.any():
        return glare
    away = ndimage.distance_transform_edt(~region)
    ring, beside = (away > 1.5) & (away < 3.1), ndimage.binary_dilation(bulk, JOINED, _MARGIN)
    by_dark = ndimage.binary_dilation((hu <= floor) & (floor <= AIR_HU), JOINED, _MARGIN)
    pieces, _ = ndimage.label(region & ~bulk, JOINED)
    for number, tight in enumerate(ndimage.find_objects(pieces), 1):
        box = tuple(slice(max(0, span.start - 3), span.stop + 3) for span in tight)
        piece = pieces[box] == number
        around = hu[box][ring[box] & ndimage.binary_dilation(piece, JOINED, 3)]
        if not around.size:
            continue
        usual, light = np.percentile(around, [70, 85])
        attached, area, length = beside[box][piece].any(), piece.sum(), np.hypot(*piece.shape) - 8
        is_flare = attached and area < bulk.sum() and usual > _GLARE_HU
        # The tip of a screw ends in a dark streak too, but is short.
        is_line = area < 4 * length and (length > _TIP or not attached)
        if is_flare or (is_line and by_dark[box][piece].mean() > 0.5 and light > _RIM_HU):
            glare[box] |= piece
    return glare
