"""`fbp`: filtered backprojection, and FDK for a cone beam."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

from tomoserve.data import Inputs, Stack
from tomoserve.geometry import ConeBeam
from tomoserve.pipelines import scans, scoring
from tomoserve.pipelines.contract import Context, Outcome, Piece, Plan
from tomoserve.pipelines.slabs import cut
from tomoserve.projection.fbp import fbp, rows_seen
from tomoserve.projection.weights import missing_angle_deg
from tomoserve.spec.job import Job
from tomoserve.spec.methods.fbp import Fbp


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    problem = scans.prepare_problem(job, inputs, context)
    geometry, grid = problem.geometry, problem.grid
    if (missing := missing_angle_deg(geometry)) > 1:
        context.monitor.warn(
            f"The scan is {missing:.0f} degrees short of complete, so fbp will show streaks and "
            "shading. The methods tv and cl cope better."
        )
    voxels, readings = math.prod(grid.shape[1:]), math.prod(geometry.shape) / grid.shape[0]
    parts = cut(
        grid.shape[0],
        context,
        # The slabs of a cone beam overlap on the detector.
        bytes_each=8 * (voxels + readings * (2 if isinstance(geometry, ConeBeam) else 1)),
        updates_each=voxels * geometry.shape[0],
    )
    return problem.plan(job, parts)


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> Piece:
    problem = scans.planned_problem(plan, inputs)
    geometry, grid = problem.geometry, problem.grid.slab(*part)
    context.monitor.progress("reading", 0, 1)
    measured = problem.read(
        *(rows_seen(geometry, grid) if isinstance(geometry, ConeBeam) else part)
    )
    attenuation = fbp(
        measured.values,
        measured.geometry,
        grid,
        filter=cast(Fbp, plan.job.method).filter,
        clean_corners=cast(Fbp, plan.job.method).clean_corners,
        device=context.device,
        progress=partial(context.monitor.progress, "backprojecting"),
    )
    slab = scans.in_result_unit(attenuation, plan.job)
    context.monitor.preview(lambda: slab[len(slab) // 2])
    return Piece(slab, measured.findings)


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    outcome = scans.finish_volume(plan, result, findings, context)
    return scoring.scored(outcome, plan.job, inputs, context.monitor)
