"""A job's three steps, with what surrounds them for every method. `run` and workers call these."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, cast

from tomoserve.data import Inputs, Stack, Volume
from tomoserve.errors import InputError
from tomoserve.projection.devices import backend_for
from tomoserve.resolve.layouts import admit
from tomoserve.runtime import sweep
from tomoserve.runtime.contract import Context, Outcome, PartResult, Pipeline, Plan
from tomoserve.runtime.identity import label
from tomoserve.runtime.patient_position import in_patient_axes
from tomoserve.runtime.unused import unused_field_warnings
from tomoserve.spec.job import Job


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    """Check the job, pass on the readers' warnings, and plan it."""
    for module, extra in job.method.requires.items():
        if find_spec(module) is None:
            raise InputError(
                f"The method {job.method.name} needs {module}. Install tomoserve[{extra}].",
                "method.name",
            )
    admit(job, inputs)
    for message in unused_field_warnings(job, inputs):
        context.monitor.warn(message)
    for listed in inputs.roles.values():
        for note in (note for data in listed for note in data.notes):
            context.monitor.warn(note)
    with backend_for(context.device).active():
        plan = _pipeline(job).prepare(job, inputs, _sized(context))
    stated = job.model_dump(mode="json", exclude_unset=True, exclude={"inputs", "pull", "label"})
    return plan.model_copy(update={"stated": stated})


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> PartResult:
    """One part of the result."""
    plan = plan.model_copy(update={"folder": context.folder})
    with backend_for(context.device).active():
        return _pipeline(plan.job).compute(plan, inputs, part, _sized(context))


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    """The assembled result with its geometry, unit, patient and study."""
    plan = plan.model_copy(update={"folder": context.folder})
    outcome = _pipeline(plan.job).finish(plan, inputs, result, findings, context)
    if isinstance(data := outcome.data, Volume):
        data = in_patient_axes(data, plan.job, inputs, context.monitor)
    return replace(outcome, data=label(data, plan.job, inputs))


def _sized(context: Context) -> Context:
    free = backend_for(context.device).free_bytes()
    return replace(context, device_bytes=min(context.device_bytes, free))


def _pipeline(job: Job) -> Pipeline:
    return cast(Pipeline, sweep) if job.sweep else sweep.pipeline_of_run(job)
