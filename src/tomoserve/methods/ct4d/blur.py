"""The scanner's Gaussian blur, integrated over voxels."""

import math

import numpy as np
from scipy.special import erfc

REACH_SIGMAS = 5


def blur(values: np.ndarray, edges: list[np.ndarray], sigmas: np.ndarray) -> np.ndarray:
    """The mean over each voxel of `values`, taken as constant in voxels, convolved with a Gaussian.

    `edges` are the voxel borders along each axis, in the unit of that axis's sigma. The kernel is
    a product of integrated error functions, so it keeps the mass, also between uneven slices.
    """
    for axis, (borders, sigma) in enumerate(zip(edges, sigmas, strict=True)):
        if sigma > 0:
            mixed = np.tensordot(_weights(borders, sigma), values, axes=(1, axis))
            values = np.moveaxis(mixed, 0, axis)
    return values


def _weights(edges: np.ndarray, sigma: float) -> np.ndarray:
    # The outermost voxels go on for ever, so that a uniform image stays uniform.
    sources = np.concatenate([[-1e30], edges[1:-1], [1e30]])
    apart = np.abs(edges[:, None] - sources) / sigma
    # The Gaussian's second antiderivative, less the ramp that gives the identity matrix.
    tail = np.exp(-(apart**2) / 2) / math.sqrt(2 * math.pi) - apart * erfc(apart / math.sqrt(2)) / 2
    tail[apart > REACH_SIGMAS] = 0
    leaks = -sigma * np.diff(np.diff(tail, axis=0), axis=1) / np.diff(edges)[:, None]
    return (np.eye(len(leaks)) + leaks).astype(np.float32)
