"""The report of a finished job: enough to judge it, and to run it again."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tomoserve import __version__, io
from tomoserve.data import Inputs
from tomoserve.runtime.contract import Outcome, Plan

FORMAT_VERSION = 1


def build_report(
    plan: Plan,
    inputs: Inputs,
    outcome: Outcome,
    *,
    warnings: Iterable[str],
    metrics: Sequence[Mapping[str, float]],
    devices: Iterable[str],
    elapsed_s: float,
) -> dict[str, Any]:
    """JSON values. It holds the job, and so any patient details in it: never log it."""
    return {
        "format_version": FORMAT_VERSION,
        "tomoserve_version": __version__,
        "job": plan.job.model_dump(mode="json"),
        "stated": plan.stated,
        "inputs": {role: list(map(io.describe, listed)) for role, listed in inputs.roles.items()},
        "result": io.describe(outcome.data),
        "artefacts": list(plan.artefacts),
        "findings": plan.findings | outcome.findings,
        "warnings": list(dict.fromkeys(warnings)),
        "final_metrics": dict(metrics[-1]) if metrics else {},
        "devices": sorted(set(devices)),
        "parts": len(plan.parts),
        "elapsed_s": elapsed_s,
    }
