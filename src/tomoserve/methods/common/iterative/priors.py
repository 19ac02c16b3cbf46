"""What the methods with a prior share."""

import numpy as np

from tomoserve.arrays import Array
from tomoserve.methods.common.iterative.parameters import Regularised
from tomoserve.projection.fbp import fbp
from tomoserve.projection.projector import Projector
from tomoserve.solvers.prior import Prior


def build_prior(method: Regularised, spacing_mm: tuple[float, float, float], knee: float) -> Prior:
    """The method's prior, with differences taken over equal distances along every axis."""
    between, down, across = spacing_mm
    size = min(down, across)
    # Much thinner slices would be tied so closely that a halo could not hide a cut.
    depth = min(size / between, 1.0) if method.couples_slices else 0.0
    return Prior(
        method.strength * (method.weight or 0.0), knee, (depth, size / down, size / across)
    )


def first_image(projector: Projector, data: Array, nonnegative: bool) -> Array:
    """A smooth filtered backprojection to start from; zero for a helix, which has none."""
    geometry, xp = projector.geometry, projector.xp
    if geometry.helical:
        return xp.zeros(projector.grid.shape, np.float32)
    image = fbp(data, geometry, projector.grid, filter="hann", device=projector.device)
    return xp.maximum(image, 0, out=image) if nonnegative else image
