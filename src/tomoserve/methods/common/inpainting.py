"""Filling the unknown part of an image from the rest."""

import numpy as np
from scipy import ndimage


def continued(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`values` where known; elsewhere close to the harmonic continuation, from coarse to fine."""
    if known.all() or not known.any():
        return values.copy()
    weights = _halved(known.astype(np.float32))
    coarse = continued(_halved(values * known) / np.maximum(weights, 1), weights > 0)
    filled = coarse[np.ix_(*(np.arange(size) // 2 for size in values.shape))]
    for _ in range(3):
        np.copyto(filled, values, where=known)
        ndimage.uniform_filter(filled, 3, output=filled, mode="nearest")
    np.copyto(filled, values, where=known)
    return filled


def _halved(values: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, size, 2), axis=axis)
    return values
