"""The preprocessing step `median`."""

import numpy as np
from scipy.ndimage import median_filter


def median(projection: np.ndarray, geometry: object, *, size: int) -> np.ndarray:
    return median_filter(projection, size, mode="nearest")
