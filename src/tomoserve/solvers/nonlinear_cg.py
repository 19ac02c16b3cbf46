"""The nonlinear conjugate gradients of Wei et al. (2012)."""

from collections.abc import Iterator

import numpy as np

from tomoserve.arrays import Array
from tomoserve.projection.projector import Projector
from tomoserve.solvers.operators import largest_eigenvalue, one_slice
from tomoserve.solvers.prior import Prior
from tomoserve.solvers.step import State, Step, Sums, per_row, per_slice, ratio

_TRIALS = [2.0**-i for i in range(-4, 5)]


def nonlinear_cg(
    projector: Projector, data: Array, prior: Prior, *, resume: State | None = None
) -> Iterator[Step]:
    """Minimise `|Ax - b|^2 / 2 + R(x)` from zero, along `d <- -g + d |g| / |d|`.

    The line search takes the best of nine steps, from 16 times the last one to a sixteenth of it.
    Where none lowers the objective, the image stays as it is from then on. The direction is
    projected once, so the search costs no projections.
    """
    xp, sums = projector.xp, Sums(projector.independent_slices)
    choices = Sums(sums.per_slice and not prior.couples_slices)
    single = one_slice(projector)
    # Scaling the gradient by the operator's norm makes the paper's first step of 1 fit any unit.
    scale = per_slice(
        ratio(1.0, largest_eigenvalue(lambda x: single.adjoint(single.forward(x)), single, xp))
    )
    if resume:
        x, residual, direction, step = (
            resume[name] for name in ("image", "residual", "direction", "step")
        )
    else:
        x = direction = xp.zeros(projector.grid.shape, np.float32)
        residual, step = -data, xp.ones_like(choices.image(x))
    penalty = prior.value(x)
    while True:
        gradient = scale * (projector.adjoint(residual) + prior.gradient(x))
        conjugacy = ratio(choices.image(gradient, gradient), choices.image(direction, direction))
        direction = per_slice(conjugacy**0.5) * direction - gradient
        projected = projector.forward(direction)
        slope, curvature = choices.data(residual, projected), choices.data(projected, projected)

        last, step, least = step, xp.zeros_like(step), choices.join(penalty)
        for factor in _TRIALS:
            trial = factor * last
            energy = choices.join(prior.value(x + per_slice(trial) * direction))
            energy += trial * slope + trial**2 * curvature / 2
            step, least = xp.where(energy < least, trial, step), xp.minimum(energy, least)

        x = x + per_slice(step) * direction
        residual = residual + per_row(step) * projected
        misfit, penalty = sums.data(residual, residual), prior.value(x)
        state = {"image": x, "residual": residual, "direction": direction, "step": step}
        yield Step(x, misfit / 2 + sums.join(penalty), misfit, state)
