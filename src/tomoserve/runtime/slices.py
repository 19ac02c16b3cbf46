"""`grid.slices`: a pipeline around the method's. It plans the whole grid and computes a range."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.data import Inputs, Stack, Volume
from tomoserve.errors import InputError
from tomoserve.geometry import Grid
from tomoserve.io.stacks import take
from tomoserve.resolve import describe_grid
from tomoserve.runtime.contract import Context, Outcome, PartResult, Pipeline, Plan
from tomoserve.runtime.shortage import pipeline_for
from tomoserve.spec.job import Job


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    whole = pipeline_for(job).prepare(_with_slices(job, None), inputs, context)
    start, stop = job.grid.chosen(whole.shape[0])
    _method_within(job, start, stop)
    return whole.model_copy(
        update={
            "job": _with_slices(whole.job, (start, stop)),
            "shape": (stop - start, *whole.shape[1:]),
            "parts": [(a - start, b - start) for a, b in overlaps(whole.parts, start, stop)],
            "shared": {},
            "inner": [whole],
        }
    )


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> PartResult:
    (whole,), (first, _) = plan.inner, plan.job.grid.slices or (0, 0)
    start, stop = first + part[0], first + part[1]
    (computed,) = compute_range(pipeline_for(whole.job), whole, inputs, (start, stop), context)
    return computed


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    """The method finishes the slices as if they were its whole grid."""
    (whole,), (start, stop) = plan.inner, plan.job.grid.slices or (0, 0)
    grid = describe_grid(Grid(**whole.job.grid.model_dump()).slab(start, stop))
    method = _method_within(whole.job, start, stop)
    job = whole.job.model_copy(update={"grid": grid, "method": method})
    own = {"job": job, "shape": plan.shape, "parts": plan.parts, "folder": context.folder}
    references = [
        replace(each, voxels=take([each.voxels], np.arange(start, stop)), placement=None)
        for each in inputs.every("reference", Volume)
    ]
    inputs = Inputs({**inputs.roles, "reference": references})
    return pipeline_for(job).finish(whole.model_copy(update=own), inputs, result, findings, context)


def overlaps(parts: Sequence[tuple[int, int]], start: int, stop: int) -> list[tuple[int, int]]:
    """What each of `parts` has in common with the range from `start` to `stop`."""
    return [(max(a, start), min(b, stop)) for a, b in parts if a < stop and start < b]


def compute_range(
    pipeline: Pipeline, plan: Plan, inputs: Inputs, wanted: tuple[int, int], context: Context
) -> list[PartResult]:
    """A range of slices, part by part. Where the cut matters, whole parts are computed."""
    plan, results = plan.model_copy(update={"folder": context.folder}), []
    for part in plan.parts:
        for start, stop in overlaps([part], *wanted):
            first, last = (start, stop) if plan.any_cut else part
            computed = pipeline.compute(plan, inputs, (first, last), context)
            results.append(replace(computed, array=computed.array[start - first : stop - first]))
    return results


def _with_slices(job: Job, slices: tuple[int, int] | None) -> Job:
    return job.model_copy(update={"grid": job.grid.model_copy(update={"slices": slices})})


def _method_within(job: Job, start: int, stop: int) -> Any:
    """The job's method, with the slices of its scored regions counted from `start`."""
    regions = dict(getattr(job.method, "regions", {}))
    for name, region in regions.items():
        if region.slice is None:
            continue
        if not start <= region.slice < stop:
            raise InputError(
                f"The region '{name}' is in slice {region.slice}, which grid.slices leaves out.",
                f"method.regions.{name}",
            )
        regions[name] = region.model_copy(update={"slice": region.slice - start})
    return job.method.model_copy(update={"regions": regions}) if regions else job.method
