"""Splitting a CT into the tissue that moves and the surroundings that stay."""

import numpy as np
from scipy import ndimage


def split(density: np.ndarray, cover: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(tissue, surroundings), each on the whole grid, with `density = c tissue + (1 - c) surroundings`.

    c is the share of a voxel inside the mesh. Each layer continues smoothly into the other's
    space. Voxels on the border are unmixed, so that the organ leaves no outline behind.
    """
    tissue = _continued(density, cover == 1 if (cover == 1).any() else cover > 0)
    surroundings = _continued(density, cover == 0) if (cover == 0).any() else density.copy()
    unexplained = density - (cover * tissue + (1 - cover) * surroundings)
    tissue += np.where(cover > 0, unexplained, 0)
    surroundings += np.where(cover < 1, unexplained, 0)
    return tissue, surroundings


def _continued(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`values` where known; elsewhere close to the harmonic continuation, from coarse to fine."""
    if known.all() or not known.any():
        return values.copy()
    weights = _halved(known.astype(np.float32))
    coarse = _continued(_halved(values * known) / np.maximum(weights, 1), weights > 0)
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
