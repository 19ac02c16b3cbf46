"""Ordered-subset expectation maximisation (Hudson and Larkin, 1994)."""

from collections.abc import Iterator

import numpy as np

from tomoserve.arrays import Array, on_host
from tomoserve.projection.projector import Projector
from tomoserve.solvers.operators import inverse, ordered_subsets, sensitivity
from tomoserve.solvers.step import State, Step, Sums, per_row, per_slice
from tomoserve.threads import map_threads

# Shares of the slice's mean. EM cannot lift a voxel from zero, and drives air towards the
# denormal numbers, on which a CPU is slow.
_START_FLOOR = 1e-3
_FLOOR = 1e-9
_TINY = 1e-20


def osem(
    projector: Projector,
    data: Array,
    *,
    subsets: int = 8,
    start: Array | None = None,
    resume: State | None = None,
) -> Iterator[Step]:
    """For each subset s in turn, `x <- x * A_s^T(b_s / A_s x) / A_s^T 1`. One subset is ML-EM.

    The objective is the Kullback-Leibler divergence `sum(Ax - b + b ln(b / Ax))`. Negative data
    count as zero. `start` defaults to a uniform image, and is raised to a small positive floor.
    """
    xp, sums = projector.xp, Sums(projector.independent_slices)
    parts = ordered_subsets(projector, subsets)
    measured = [xp.maximum(data[part.views], 0) for part in parts]
    coverage: Array = 0
    scales, unseen = [], []
    for part in parts:
        seen = sensitivity(part.projector)
        coverage = coverage + seen
        scales.append(inverse(seen))
        # A voxel that a subset does not see keeps its value.
        unseen.append(missed if bool((missed := scales[-1] == 0).any()) else None)
    mass = sum(sums.data(b) for b in measured)
    mean = mass / xp.maximum(sums.image(coverage), _TINY)
    floor = per_slice(_FLOOR * mean)
    least_ray = per_row(xp.maximum(_FLOOR * projector.grid.voxel_mm * mean, _TINY))

    if resume:
        x = resume["image"]
    elif start is None:
        x = per_slice(mean) * (coverage > 0) * xp.ones(projector.grid.shape, np.float32)
    else:
        x = xp.maximum(start, per_slice(_START_FLOOR * mean))
    while True:
        objective = misfit = xp.zeros_like(mean)
        for part, b, scale, keep in zip(parts, measured, scales, unseen, strict=True):
            expected = part.projector.forward(x)
            residual = expected - b
            quotient = xp.divide(b, xp.maximum(expected, least_ray, out=expected), out=expected)
            factor = part.projector.adjoint(quotient)
            _update(factor, x, scale, keep)
            x = factor

            quotient += _TINY
            objective = objective + sums.data(residual) + sums.data(b, xp.log(quotient))
            misfit = misfit + sums.data(residual, residual)
        xp.maximum(x, floor, out=x)
        yield Step(x, objective, misfit, {"image": x})


def _update(factor: Array, x: Array, scale: Array, keep: Array | None) -> None:
    """`factor <- x * (factor * scale + keep)`. A CPU takes it slice by slice, in cache."""

    def update(part: slice) -> None:
        shared = part if len(scale) == len(x) else slice(None)
        own = factor[part]
        own *= scale[shared]
        if keep is not None:
            own += keep[shared]
        own *= x[part]

    by_slices = on_host(x) and x[0].size >= 1 << 16
    map_threads(update, [slice(k, k + 1) for k in range(len(x))] if by_slices else [slice(None)])
