"""`sirt`: the simultaneous iterative reconstruction technique."""

from collections.abc import Iterator

from tomoserve.methods.common.iterative.pipeline import IterativePipeline, Setting
from tomoserve.methods.sirt.parameters import Sirt
from tomoserve.solvers.sirt import sirt
from tomoserve.solvers.step import State, Step


def _solve(at: Setting[Sirt], resume: State | None) -> Iterator[Step]:
    return sirt(at.projector, at.data, nonnegative=at.method.nonnegative, resume=resume)


_pipeline = IterativePipeline(_solve)
prepare, compute, finish = _pipeline.prepare, _pipeline.compute, _pipeline.finish
