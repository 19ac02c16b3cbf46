"""Warnings for what a job states to no effect, so that nothing is dropped without a word."""

from collections.abc import Iterator

from pydantic import BaseModel

from tomoserve.data import Data, Inputs, Scan, Volume
from tomoserve.spec.job import Job


def unused_field_warnings(job: Job, inputs: Inputs) -> Iterator[str]:
    """One sentence for each field that differs from its default and changes nothing."""
    for field, reason in job.method.unused(job, inputs).items():
        for stated in _stated(job, field):
            yield f"{stated} is not used, since {reason}."
    for role, choices in job.read.items():
        for name in _stated_fields(choices):
            if not any(_takes(data, name) for data in inputs.roles.get(role, ())):
                yield f"read.{role}.{name} is not used, since no such choice arises for that input."


def _stated_fields(model: BaseModel) -> list[str]:
    return list(model.model_dump(exclude_defaults=True))


def _stated(job: Job, field: str) -> list[str]:
    """`field` where it is stated; for a whole section of the job, its stated fields."""
    section, _, name = field.partition(".")
    stated = _stated_fields(getattr(job, section))
    return [f"{section}.{each}" for each in stated if name in ("", each)]


def _takes(data: Data, choice: str) -> bool:
    """Whether reading `data` could have depended on the read option `choice`."""
    if choice == "series":
        return data.format == "dicom"
    if choice == "raw":
        return data.format == "raw"
    if choice in ("array", "axis_order"):
        fixed = ("dicom", "stored", "array") if choice == "array" else ("dicom", "stored")
        return isinstance(data, Scan | Volume) and data.format not in fixed
    return True
