"""Ordered-subset expectation maximisation (Hudson and Larkin, 1994)."""

from collections.abc import Iterator
from importlib import import_module

import numpy as np

from tomoserve.arrays import Array, namespace, on_host
from tomoserve.projection.projector import Projector
from tomoserve.solvers.operators import inverse, ordered_subsets, sensitivity
from tomoserve.solvers.step import State, Step, Sums, per_row, per_slice
from tomoserve.threads import thread_count

_em = import_module("tomoserve._em")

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
    scales = []
    for part in parts:
        seen = sensitivity(part.projector)
        coverage = coverage + seen
        scales.append(inverse(seen))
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
        for part, b, scale in zip(parts, measured, scales, strict=True):
            quotient = part.projector.forward(x)
            divergence, squares = _divide(quotient, b, least_ray)
            objective, misfit = objective + sums.data(divergence), misfit + sums.data(squares)
            x = _multiply(part.projector.adjoint(quotient), x, scale)
        xp.maximum(x, floor, out=x)
        yield Step(x, objective, misfit, {"image": x})


def _divide(expected: Array, b: Array, least: Array) -> tuple[Array, Array]:
    """`expected <- b / expected`. Gives terms of the divergence and of the squared residual."""
    if on_host(b):
        lines = np.empty((2, *b.shape[:2]), np.float32)
        _em.divide(expected, b, least, lines, thread_count())
        return lines[0, ..., None], lines[1, ..., None]
    xp, residual = namespace(b), expected - b
    xp.divide(b, xp.maximum(expected, least, out=expected), out=expected)
    return residual + b * xp.log(expected + _TINY), residual * residual


def _multiply(factor: Array, x: Array, scale: Array) -> Array:
    """`x * factor * scale`, in place of `factor`. A voxel that no ray met keeps its value."""
    if on_host(x):
        _em.multiply(factor, x, scale, thread_count())
    else:
        factor *= scale
        factor += scale == 0
        factor *= x
    return factor
