"""Joining the metrics of a job's parts into one curve."""

import math
from collections.abc import Mapping, Sequence

from tomoserve.runtime.contract import Plan

Point = Mapping[str, float]


def join_point(plan: Plan, points: Mapping[int, Point]) -> dict[str, float]:
    """One point from those of several parts, given by part number."""
    joined = {}
    for name in dict.fromkeys(name for point in points.values() for name in point):
        having = {part: point[name] for part, point in points.items() if name in point}
        sizes = [plan.parts[part][1] - plan.parts[part][0] for part in having]
        rule = plan.combine.get(name, "max" if name == "elapsed_s" else "mean")
        joined[name] = _join(rule, list(having.values()), sizes)
    return joined


def _join(rule: str, values: Sequence[float], sizes: Sequence[int]) -> float:
    def mean(terms: Sequence[float]) -> float:
        return sum(term * size for term, size in zip(terms, sizes, strict=True)) / sum(sizes)

    if len(values) == 1 or rule == "max":
        return max(values)
    if rule == "sum":
        return sum(values)
    if rule == "rms":
        return math.sqrt(mean([value * value for value in values]))
    if rule == "decibel":
        return -10 * math.log10(max(mean([10 ** (-value / 10) for value in values]), 1e-300))
    return mean(values)


def join(plan: Plan, curves: Mapping[int, Mapping[int, Point]]) -> list[dict[str, float]]:
    """Rows of `iteration` and values, from each part's points by iteration.

    A part that has stopped keeps its last value, as its slices do. Parts whose iterations have
    nothing in common, such as phases, follow each other instead.
    """
    iterations = sorted({iteration for curve in curves.values() for iteration in curve})
    shared = len(iterations) < sum(map(len, curves.values()))
    rows: list[dict[str, float]] = []
    latest: dict[int, Point] = {}
    for iteration in iterations:
        fresh = {part: curve[iteration] for part, curve in curves.items() if iteration in curve}
        latest = latest | fresh if shared else fresh
        rows.append({"iteration": iteration, **join_point(plan, latest)})
    return rows
