"""Conjugate gradients for least squares (Hestenes and Stiefel, 1952)."""

from collections.abc import Iterator

import numpy as np

from tomoserve.arrays import Array
from tomoserve.projection.projector import Projector
from tomoserve.solvers.step import State, Step, Sums, add_scaled, ratio


def cgls(projector: Projector, data: Array, *, resume: State | None = None) -> Iterator[Step]:
    """Minimise the objective `|Ax - b|^2 / 2` by conjugate gradients, from zero."""
    xp, sums = projector.xp, Sums(projector.independent_slices)
    if resume:
        x, residual, direction, norm = (
            resume[name] for name in ("image", "residual", "direction", "norm")
        )
    else:
        x = direction = xp.zeros(projector.grid.shape, np.float32)
        residual, norm = data, xp.zeros_like(sums.image(x))
    # Directions are kept in units of the voxel, or their squares would leave float32's range.
    unit = 1 / projector.grid.voxel_mm
    while True:
        descent = projector.adjoint(residual)
        descent *= unit
        norm, last_norm = sums.image(descent, descent), norm
        direction = add_scaled(descent, ratio(norm, last_norm), direction)
        del descent
        projected = projector.forward(direction)
        projected *= unit
        # Equal to norm / |Ad|^2 in exact arithmetic, but cannot overshoot once rounding dominates.
        length = ratio(sums.data(residual, projected), sums.data(projected, projected))
        x = add_scaled(x, length, direction, scale=unit)
        residual = add_scaled(residual, length, projected, axis=1, scale=-1)
        del projected
        misfit = sums.data(residual, residual)
        state = {"image": x, "residual": residual, "direction": direction, "norm": norm}
        yield Step(x, misfit / 2, misfit, state)
