"""`cgls`: least squares by conjugate gradients."""

from collections.abc import Iterator

from tomoserve.methods.cgls.parameters import Cgls
from tomoserve.methods.common.iterative.pipeline import IterativePipeline, Setting
from tomoserve.solvers.cgls import cgls
from tomoserve.solvers.step import State, Step


def _solve(at: Setting[Cgls], resume: State | None) -> Iterator[Step]:
    return cgls(at.projector, at.data, resume=resume)


_pipeline = IterativePipeline(_solve)
prepare, compute, finish = _pipeline.prepare, _pipeline.compute, _pipeline.finish
