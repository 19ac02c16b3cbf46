"""Turning uploaded files into datasets, and request bodies into jobs. Runs in a helper process."""

import json
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError

from tomoserve import io
from tomoserve.errors import InputError
from tomoserve.io.formats.installed import every_format
from tomoserve.service.core import Service
from tomoserve.service.errors import Conflict, NotFound, Unavailable
from tomoserve.service.jobs.catalogue import Draft
from tomoserve.service.jobs.inputs import input_ids
from tomoserve.service.jobs.submission import submit
from tomoserve.service.storage.contents import add_dataset, describe
from tomoserve.service.storage.records import DatasetRecord, JobRecord, new_id
from tomoserve.spec.job import Job, field_errors
from tomoserve.spec.reading import ReadSpec, choice_at_fault
from tomoserve_api.problems import Problem
from tomoserve_api.transfer.uploads import FILES


def warm_up(service: Service) -> None:
    """Import the readers."""
    for format in every_format():
        _ = format.module


def parse(raw: bytes) -> Job:
    try:
        return Job.model_validate(io.jobfile.parse(raw))
    except ValidationError as error:
        raise Problem.of_fields(field_errors(error)) from None


@dataclass(frozen=True)
class Order:
    """A request's job. Its id is chosen beforehand, so that submitting it twice makes one job."""

    text: bytes
    owner: str
    idempotency_key: str | None
    id: str = field(default_factory=lambda: new_id("job"))


def submit_json(service: Service, order: Order) -> JobRecord:
    job = parse(order.text)
    return submit(service, job, order.owner, idempotency_key=order.idempotency_key, id=order.id)[0]


def submit_form(
    service: Service, order: Order, drafts: Mapping[str, Draft], hashes: Sequence[tuple[str, str]]
) -> JobRecord:
    """Submit a job with its files, one draft for each part name. A refusal keeps nothing."""
    job, owner, key = parse(order.text), order.owner, order.idempotency_key
    fingerprint = json.dumps(
        [job.model_dump(mode="json", exclude_unset=True), sorted(hashes)], sort_keys=True
    )
    inputs, added = dict(job.inputs), []
    try:
        for part, draft in drafts.items():
            role = _main_role(service, job, draft) if part == FILES else part
            kind = job.role(role).kind
            if role in inputs:
                raise InputError(
                    f"The input '{role}' is given twice. Send its files or name its dataset.",
                    f"inputs.{role}",
                )
            choices = {"kind": kind, **job.read.get(role, ReadSpec()).model_dump()}
            try:
                added.append(add_dataset(service, draft, owner, choices, order.id))
            except InputError as error:
                error.field = choice_at_fault(error, role) or f"inputs.{role}"
                raise
            inputs[role] = draft.id
        job = job.model_copy(update={"inputs": inputs})
        record, is_new = submit(
            service, job, owner, idempotency_key=key, fingerprint=fingerprint, id=order.id
        )
        if is_new:
            added.clear()
        return record
    finally:
        # Where the broker went away in between, the job may exist; if not, retention takes them.
        with suppress(Unavailable, Conflict):
            for dataset in added:
                service.datasets.delete(dataset.id, owner)


def _main_role(service: Service, job: Job, draft: Draft) -> str:
    """The method's first role or, where that is optional, the first that suits the files."""
    roles = job.method.roles
    first = next(iter(roles))
    if roles[first].required:
        return first
    found = describe(service, draft.folder, {})
    kinds, content = found.get("kinds", [None]), found.get("content", {})
    # A bare array goes to a method that starts from images as its volume.
    if roles[first].kind == "volume" and not content.get("stated"):
        return "scan" if "scan" in roles and "scan" in job.read else first
    return next((name for name, role in roles.items() if role.kind == kinds[0]), first)


def referenced_ids(record: JobRecord) -> list[str]:
    """The datasets and jobs that a job reads."""
    # Not validated: a job stored by another release must still be removable.
    return input_ids(Job.model_construct(**(record.job or {})))


def delete_job(service: Service, record: JobRecord) -> None:
    """Remove a job, and the files that were sent with it unless another job still needs them."""
    service.jobs.delete(record.id, record.owner)
    for id in referenced_ids(record):
        with suppress(NotFound, Conflict):
            if service.datasets.get(id, record.owner).details.get("sent_with") == record.id:
                service.datasets.delete(id, record.owner)


def add_sample(
    service: Service, name: str, owner: str
) -> tuple[dict[str, Any], list[DatasetRecord]]:
    """Generate a sample's inputs as datasets, and give the job that uses them."""
    from tomoserve.samples import SAMPLES

    records, inputs = [], dict[str, Any]()
    with ExitStack() as stack:
        scratch = stack.enter_context(service.datasets.draft())
        job, files = SAMPLES[name].write(scratch.folder)
        for role, paths in files.items():
            for path in paths:
                draft = stack.enter_context(service.datasets.draft())
                path.rename(draft.folder / path.name)
                records.append(add_dataset(service, draft, owner))
            ids = [record.id for record in records[-len(paths) :]]
            inputs[role] = ids if len(ids) > 1 else ids[0]
    return {**job, "inputs": inputs}, records
