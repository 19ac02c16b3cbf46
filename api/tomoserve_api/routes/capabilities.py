"""What this service offers: methods, workers and generated samples."""

import inspect
from functools import cache
from typing import Annotated, Any

from fastapi import APIRouter, Path, Request
from pydantic import Field

from tomoserve.methods.registry import METHODS
from tomoserve.service.jobs.statistics import read_statistics
from tomoserve.spec.job import Job
from tomoserve.spec.output import STUDY, STUDY_ROLE
from tomoserve_api.models import (
    Dataset,
    InputRole,
    MethodInfo,
    SampleInfo,
    SampleJob,
    SampleList,
    View,
    Worker,
    WorkerList,
)
from tomoserve_api.offload import heavy, with_service
from tomoserve_api.problems import Problem, responses
from tomoserve_api.security.access import Backend, Caller, note
from tomoserve_api.transfer import downloads, intake

router = APIRouter(tags=["service"])


class MethodList(View):
    items: list[MethodInfo]
    job_schema: dict[str, Any] = Field(serialization_alias="schema")
    """The JSON Schema of a job."""
    formats: list[str]
    """The formats that a result can be downloaded in."""


_job_schema = cache(Job.model_json_schema)


@router.get("/v1/methods")
def list_methods(service: Backend) -> MethodList:
    """Each method with its inputs, whether a worker can run it, and the schema of a job."""
    items = []
    for name, method in METHODS.items():
        reason = service.workers.why_unavailable(method)
        roles = {**method.roles, STUDY: STUDY_ROLE}
        items.append(
            MethodInfo(
                name=name,
                description=inspect.getdoc(method) or "",
                roles=[InputRole(name=key, **vars(role)) for key, role in roles.items()],
                basic=list(method.basic),
                available=reason is None,
                reason=reason,
            )
        )
    return MethodList(items=items, job_schema=_job_schema(), formats=list(downloads.FORMATS))


@router.get("/v1/workers")
def list_workers(service: Backend) -> WorkerList:
    """The live workers with their devices, and how much work there is."""
    jobs = read_statistics(service.broker).jobs
    workers = [Worker.model_validate(worker) for worker in service.workers.list()]
    return WorkerList(items=workers, queued=jobs["queued"], running=jobs["running"])


def _samples() -> list[SampleInfo]:
    from tomoserve.samples import SAMPLES

    return [
        SampleInfo(name=name, title=one.title, description=one.description, method=one.method)
        for name, one in SAMPLES.items()
    ]


@router.get("/v1/samples")
def list_samples() -> SampleList:
    """Generated inputs to try each method on."""
    return SampleList(items=_samples())


@router.post("/v1/samples/{name}", status_code=201, responses=responses(404, 507))
async def create_sample(
    name: Annotated[str, Path(description="The sample's name.", examples=["fbp"])],
    request: Request,
    caller: Caller,
    service: Backend,
) -> SampleJob:
    """Store a sample's inputs as your datasets, and give the job that uses them."""
    if name not in (names := [sample.name for sample in await heavy(_samples)]):
        raise Problem(404, f"There is no such sample. Choose one of {', '.join(names)}.")
    job, records = await with_service("read", service, intake.add_sample, name, caller.owner)
    note(request, name=name, datasets=[record.id for record in records])
    return SampleJob(job=job, datasets=[Dataset.of(record) for record in records])
