"""A whole pipeline from a generator of images."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from tomoserve.arrays import Array
from tomoserve.errors import InputError
from tomoserve.methods.common.iterative.pipeline import IterativePipeline, Setting
from tomoserve.projection.projector import Projector
from tomoserve.runtime.contract import Pipeline
from tomoserve.solvers.step import State, Step, Sums

Solve = Callable[[Any, Projector, Array, Array], Iterator[tuple[Array, Array]]]


def iterative(solve: Solve) -> Pipeline:
    """The pipeline of an `IterativeMethod`, with slabs, metrics, previews and checkpoints.

    `solve(method, projector, data, image)` gets the job's parameters, the `Projector` and the line
    integrals of one slab, and the image to start from: zeros, or the last checkpoint's. After each
    iteration it yields the image in 1/mm and the residual, `data - projector.forward(image)`. It
    may update both in place, and may end early.

    Example:
        Landweber's iteration, for a method with a field `step`:

        >>> def solve(method, projector, data, image):
        ...     residual = data - projector.forward(image)
        ...     while True:
        ...         image += method.step * projector.adjoint(residual)
        ...         residual = data - projector.forward(image)
        ...         yield image, residual
        >>> pipeline = iterative(solve)
    """

    def steps(at: Setting[Any], resume: State | None) -> Iterator[Step]:
        projector, step = at.projector, None
        xp, sums, shape = projector.xp, Sums(projector.independent_slices), projector.grid.shape
        start = resume["image"].copy() if resume else xp.zeros(shape, np.float32)
        for image, residual in solve(at.method, projector, at.data, start):
            if (image.shape, residual.shape) != (shape, at.data.shape):
                raise _fault(at, "must yield an image on the grid, and a residual like the data")
            image = xp.array(image, dtype=np.float32)
            if not xp.isfinite(image).all():
                raise _fault(at, "gave values that are NaN or infinite. Check its parameters")
            misfit = sums.data(residual, residual)
            yield (step := Step(image, misfit / 2, misfit, {"image": image}))
        if step is None:
            raise _fault(at, "gave no image")
        while True:  # An image that no longer changes ends the iteration.
            yield step

    return IterativePipeline(steps)


def _fault(at: Setting[Any], what: str) -> InputError:
    return InputError(f"The method {at.method.name} {what}.", "method")
