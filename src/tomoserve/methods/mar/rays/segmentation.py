"""Finding the metal in a reconstruction that is not clipped, the densest first.

The streaks of amalgam are brighter than titanium, so no one threshold finds both. But they go once
the rays through the amalgam are replaced, and what is then still bright is lighter metal.
"""

import numpy as np
from scipy import ndimage

from tomoserve.data import Volume
from tomoserve.methods.mar.detection import BRIGHT_HU, EDGE_HU, SURELY_METAL_HU, survey
from tomoserve.runtime.contract import Monitor

# Voxels by which a piece of metal may reach beyond its brightest part.
_REACH = 4


def densest(hu: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The brightest metal among the `free` voxels of `hu[slice, y, x]`, to half its height."""
    found = np.zeros(hu.shape, bool)
    if not (sure := free & (hu >= SURELY_METAL_HU)).any():
        return found
    box = tuple(slice(max(0, at.min() - _REACH), at.max() + _REACH + 1) for at in np.nonzero(sure))
    near = np.where(free[box], hu[box], 0)
    smooth = ndimage.uniform_filter(near, (1, 3, 3))
    cores = sure[box] & (near >= smooth.max() / 2)
    height = ndimage.maximum_filter(smooth, 2 * _REACH + 3)
    around = ndimage.maximum_filter(cores, 2 * _REACH + 1)
    metal = around & (near >= np.maximum(height / 2, EDGE_HU))
    # Beam hardening darkens the inside of a thick piece.
    filled = np.array([ndimage.binary_fill_holes(plane) for plane in metal])
    found[box] = filled & (near >= EDGE_HU)
    return found


def light(hu: np.ndarray, spacing_mm: tuple[float, float, float]) -> np.ndarray:
    """Metal that is no brighter than enamel can be, and is told from it as in an image."""
    found = np.zeros(hu.shape, bool)
    if hu.max() >= BRIGHT_HU:
        volume = Volume(voxels=hu, spacing_mm=spacing_mm, unit="HU")
        for index, pixels in survey(volume, None, Monitor()).metal.items():
            found[index].flat[pixels] = True
    return found
