"""The simultaneous iterative reconstruction technique."""

from collections.abc import Iterator

import numpy as np

from tomoserve.arrays import Array
from tomoserve.projection.projector import Projector
from tomoserve.solvers.operators import inverse, ray_lengths, sensitivity
from tomoserve.solvers.step import State, Step, Sums


def sirt(
    projector: Projector, data: Array, *, nonnegative: bool = False, resume: State | None = None
) -> Iterator[Step]:
    """`x <- x + C A^T R (b - Ax)` from zero, with `R = 1 / A 1` and `C = 1 / A^T 1`.

    The objective is `(b - Ax)^T R (b - Ax) / 2`.
    """
    xp, sums = projector.xp, Sums(projector.independent_slices)
    row_scale, column_scale = inverse(ray_lengths(projector)), inverse(sensitivity(projector))
    x = resume["image"] if resume else xp.zeros(projector.grid.shape, np.float32)
    weighted = row_scale * (data - projector.forward(x) if resume else data)
    while True:
        update = projector.adjoint(weighted)
        update *= column_scale
        x = xp.add(update, x, out=update)
        if nonnegative:
            xp.maximum(x, 0, out=x)
        residual = projector.forward(x)
        xp.subtract(data, residual, out=residual)
        xp.multiply(row_scale, residual, out=weighted)
        yield Step(
            x, sums.data(residual, weighted) / 2, sums.data(residual, residual), {"image": x}
        )
