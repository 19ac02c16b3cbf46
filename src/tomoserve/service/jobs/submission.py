"""Accepting a job: the one way in, for REST and for the PACS bridges."""

import hashlib
import json
import math
from typing import Any

from tomoserve.data import Inputs
from tomoserve.errors import InputError
from tomoserve.resolve.layouts import admit
from tomoserve.service.bridges.peers import check_bridges
from tomoserve.service.core import Service
from tomoserve.service.errors import QueueFull
from tomoserve.service.jobs.inputs import input_ids, input_name, open_inputs
from tomoserve.service.jobs.workers import Lane
from tomoserve.service.storage.records import FORMAT_VERSION, JobRecord, new_id
from tomoserve.spec.base import Demand
from tomoserve.spec.job import Job


def submit(
    service: Service,
    job: Job,
    owner: str,
    *,
    idempotency_key: str | None = None,
    fingerprint: str | None = None,
    id: str | None = None,
) -> tuple[JobRecord, bool]:
    """Check, record and queue `job`. Returns its record, and whether it is new.

    The same `idempotency_key` gives the same record for as long as that job is stored, provided
    that `fingerprint` (default: the job itself) is the same too. `id`, from `new_id`, lets a
    caller look for the job after an answer was lost.
    """
    text = job.model_dump_json(exclude_unset=True)
    idempotency = _digest(json.dumps([owner, idempotency_key])) if idempotency_key else None
    fingerprint = _digest(fingerprint or json.dumps(json.loads(text), sort_keys=True))
    # Before the checks: a repeat is answered even if the inputs or workers have gone since.
    if idempotency and (earlier := service.broker.call("replay", idempotency=idempotency)):
        return _answer(earlier, fingerprint)

    check_bridges(service.settings, job, owner)
    memory, size = 0, 4  # Until its inputs are fetched, a result is known to have one value.
    if job.pull:  # The inputs are checked once a worker has fetched them.
        service.workers.check(job, memory)
    else:
        demand = check_job(service, job, open_inputs(service, job, owner))
        memory, size = demand.memory_bytes, 4 * math.prod(demand.output_shape)
        service.store.require_room(size)
    named_after = input_name(service, job, owner)
    fields = {
        "version": FORMAT_VERSION,
        "owner": owner,
        "method": job.method.name,
        "lane": Lane.of(job).name,
        "memory": str(memory),
        "stored": str(size),
        "label": job.label,
        "input_name": named_after,
        "search": (job.label or named_after).casefold(),
        **({"deliver": 1} if job.deliver else {}),
    }
    reply = service.dispatcher.call(
        "submit",
        id=id or new_id("job"),
        fields=fields,
        job=text,
        inputs=input_ids(job),
        idempotency=idempotency,
        fingerprint=fingerprint,
        queue_length=service.settings.limits.queue_length,
        quota=service.quotas.of(owner),
    )
    service.quotas.check(reply)
    if "missing" in reply:
        raise InputError("An input of this job does not exist, or was just deleted.", "inputs")
    if "full" in reply:
        raise QueueFull(
            f"You have {service.settings.limits.queue_length:,} unfinished jobs, which is this "
            "service's limit. Submit again when some have ended."
        )
    return _answer(reply, fingerprint)


def check_job(service: Service, job: Job, inputs: Inputs) -> Demand:
    """Refuse a job that its inputs, the limits or the workers do not allow."""
    demand = admit(job, inputs)
    service.settings.limits.check_job(job, demand)
    service.workers.check(job, demand.memory_bytes, demand.mend)
    return demand


def _answer(reply: dict[str, Any], fingerprint: str) -> tuple[JobRecord, bool]:
    if reply.get("fingerprint", fingerprint) != fingerprint:
        raise InputError(
            "This Idempotency-Key was used for another job. Give each job a key of its own.",
            "Idempotency-Key",
        )
    return JobRecord.model_validate(reply["job"]), "created" in reply


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
