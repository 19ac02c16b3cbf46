"""Splitting a CT into the tissue that moves and the surroundings that stay."""

import numpy as np

from tomoserve.methods.common.inpainting import continued


def split(density: np.ndarray, cover: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two layers on the whole grid, such that `density = c tissue + (1 - c) surroundings`.

    c is the share of a voxel inside the mesh. Each layer continues smoothly into the other's
    space. Voxels on the border are unmixed, so that the organ leaves no outline behind.
    """
    tissue = continued(density, cover == 1 if (cover == 1).any() else cover > 0)
    surroundings = continued(density, cover == 0) if (cover == 0).any() else density.copy()
    unexplained = density - (cover * tissue + (1 - cover) * surroundings)
    tissue += np.where(cover > 0, unexplained, 0)
    surroundings += np.where(cover < 1, unexplained, 0)
    return tissue, surroundings
