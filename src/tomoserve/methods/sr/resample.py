"""Cubic spline resampling between a coarse grid and one `factor` times finer.

The grids share their outer faces: coarse voxel i covers fine voxels `i * factor` onwards.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tomoserve.data import Stack

REACH = 6
"""Coarse voxels on each side that a value depends on. The spline has fallen to 3e-4 there, and
cutting it off makes a block's result independent of the rest of the volume."""


@cache
def _phases(factor: int) -> np.ndarray:
    """Weights `[2 * REACH + 1, factor]` of the neighbours for each fine voxel of a coarse one."""
    impulse = np.zeros(8 * REACH + 1)
    impulse[4 * REACH] = 1
    offsets = (np.arange(factor) + 0.5) / factor - 0.5 - np.arange(-REACH, REACH + 1)[:, None]
    weights = ndimage.map_coordinates(impulse, [4 * REACH + offsets], order=3)
    return (weights / weights.sum(axis=0)).astype(np.float32)


def read_block(volume: Stack, start: Sequence[int], stop: Sequence[int]) -> np.ndarray:
    """A copy of the voxels from `start` to `stop`, with the faces repeated beyond the volume."""
    inside = [
        slice(max(a, 0), min(b, size)) for a, b, size in zip(start, stop, volume.shape, strict=True)
    ]
    beyond = [(s.start - a, b - s.stop) for a, b, s in zip(start, stop, inside, strict=True)]
    block = np.array(volume[tuple(inside)], dtype=np.float32)
    return np.pad(block, beyond, mode="edge") if np.any(beyond) else block


def enlarge(
    volume: Stack, start: Sequence[int], stop: Sequence[int], factor: int, device: str = "cpu"
) -> Tensor:
    """The fine voxels from `start` to `stop` of the coarse `volume`."""
    if factor == 1:
        return torch.from_numpy(read_block(volume, start, stop)).to(device)
    first = [a // factor - REACH for a in start]
    last = [-(-b // factor) + REACH for b in stop]
    block = torch.from_numpy(read_block(volume, first, last)).to(device)
    weights = torch.from_numpy(_phases(factor)).to(device)
    # Each pass brings its axis to the front, where windows need no copy. x is not the last, so
    # that the result's rows are contiguous.
    for axis in (0, 2, 1):
        rows = block.movedim(axis, 0).contiguous()
        windows = rows.flatten(1).unfold(0, len(weights), 1).mT
        fine = torch.bmm(weights.T.expand(len(windows), -1, -1), windows).view(-1, *rows.shape[1:])
        block = fine.narrow(0, start[axis] % factor, stop[axis] - start[axis]).movedim(0, axis)
    return block


def shrink(fine: np.ndarray, factor: int) -> np.ndarray:
    """`fine` on the coarse grid, without aliasing: the transpose of `enlarge`, normalised."""
    for _ in range(3):
        size = len(fine) // factor
        matrix = np.zeros((size, size + 2 * REACH, factor), np.float32)
        for row in range(size):
            matrix[row, row : row + 2 * REACH + 1] = _phases(factor)[::-1]
        weights = matrix[:, REACH:-REACH].reshape(size, -1)
        fine = np.tensordot(fine, weights / weights.sum(axis=1, keepdims=True), axes=(0, 1))
    return fine
