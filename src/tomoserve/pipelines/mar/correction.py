"""Correcting a group of slices along the rays through their metal."""

import numpy as np

from tomoserve.arrays import to_host
from tomoserve.pipelines.mar.detection import AIR_HU
from tomoserve.pipelines.mar.trace import Trace
from scipy import ndimage


def interpolate(hu: np.ndarray, metal: np.ndarray, device: str) -> np.ndarray:
    """`hu[slice, y, x]` less the streaks that a straight line across the metal's trace removes."""
    trace = Trace(ndimage.binary_dilation(metal, np.ones((1, 3, 3), bool)), device)
    return hu - to_host(trace.streaks(trace.excess(trace.projector.asarray(hu - AIR_HU))))
