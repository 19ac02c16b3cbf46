"""The convergence curve as it is streamed, while parts are still running."""

import math
from collections.abc import Mapping

from tomoserve.runtime.contract import Plan
from tomoserve.runtime.curves import join_point
from tomoserve.service.jobs.leases import Lease
from tomoserve_worker.steps.reporter import Event, Rows


def own_curve(rows: Rows) -> list[Event]:
    """Events for the rows of a step that runs alone."""
    return [_point(iteration, values, 1) for iteration, values in rows.items()]


def joined_curve(lease: Lease, plan: Plan, rows: Rows) -> list[Event]:
    """Events for a part's rows, joined with those of every part that has come as far."""
    if len(plan.parts) == 1:
        return own_curve(rows)
    pooled = lease.pool_metrics(rows)
    return [
        _point(iteration, _estimate(plan, points), len(points))
        for iteration, points in sorted(pooled.items())
    ]


def _estimate(plan: Plan, points: Rows) -> dict[str, float]:
    """Sums are scaled up for the missing parts, so that the curve has no steps in it."""
    covered = sum(plan.parts[part][1] - plan.parts[part][0] for part in points)
    scale = plan.shape[plan.axis] / covered
    return {
        name: value * scale if plan.combine.get(name) == "sum" else value
        for name, value in join_point(plan, points).items()
    }


def _point(iteration: int, values: Mapping[str, float], parts: int) -> Event:
    finite = {name: value for name, value in values.items() if math.isfinite(value)}
    return "metrics", {"iteration": iteration, "values": finite, "parts": parts}
