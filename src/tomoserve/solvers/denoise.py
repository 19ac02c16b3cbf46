"""Denoising by fast gradient projection on the dual (Beck and Teboulle, 2009)."""

import itertools
from collections.abc import Iterator

import numpy as np

from tomoserve.arrays import Array, namespace, to_host
from tomoserve.solvers.prior import Prior
from tomoserve.solvers.step import State, Step, Sums

# A step is cheaper than measuring its progress, so an iteration takes several.
_STEPS = 5


def denoise(noisy: Array, prior: Prior, *, resume: State | None = None) -> Iterator[Step]:
    """Minimise the objective `|x - noisy|^2 / 2 + R(x)`, in the unit of `noisy`."""
    xp, sums = namespace(noisy), Sums(per_slice=True)
    gradient, ones = xp.zeros_like(noisy), xp.ones((1, *noisy.shape[1:]), np.float32)
    if resume:
        dual, ahead, first = resume["dual"], resume["ahead"], int(to_host(resume["steps"])[0])
    else:
        dual, ahead, first = prior.new_dual(noisy), prior.new_dual(noisy), 0
    for step in itertools.count(first):
        if step % _STEPS == 0 and (spared := prior.smooth_pull(dual)) is not None:
            xp.negative(spared, out=gradient)
        x = prior.step(noisy, gradient, ones, ahead)
        dual, ahead = ahead, xp.subtract(ahead, dual, out=dual)
        ahead *= step / (step + 3)
        ahead += dual
        if (step + 1) % _STEPS == 0:
            removed = noisy - x
            misfit = sums.image(removed, removed)
            state = {"image": x, "dual": dual, "ahead": ahead, "steps": np.array([step + 1])}
            yield Step(x, misfit / 2 + prior.value(x), misfit, state)
