"""`osem`: ordered-subset expectation maximisation."""

from collections.abc import Iterator

from tomoserve.methods.common.iterative.pipeline import Choices, IterativePipeline, Setting
from tomoserve.methods.common.scans import ExaminedScan
from tomoserve.methods.osem.parameters import Osem
from tomoserve.solvers.estimates import Profile
from tomoserve.solvers.osem import osem
from tomoserve.solvers.step import State, Step


def _choose(method: Osem, examined: ExaminedScan, seen: Profile) -> Choices:
    views = examined.geometry.shape[0]
    return Choices({"subsets": min(method.subsets or max(1, min(8, views // 4)), views)}, {})


def _solve(at: Setting[Osem], resume: State | None) -> Iterator[Step]:
    return osem(at.projector, at.data, subsets=at.method.subsets or 1, resume=resume)


_pipeline = IterativePipeline(_solve, _choose)
prepare, compute, finish = _pipeline.prepare, _pipeline.compute, _pipeline.finish
