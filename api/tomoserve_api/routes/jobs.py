"""Submitting, listing, cancelling and removing jobs."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Header, Query, Request, Response

from tomoserve.service.core import Service
from tomoserve.service.storage.records import JobRecord, State
from tomoserve_api.models import JobList, JobStatus
from tomoserve_api.offload import heavy, quick, with_service
from tomoserve_api.problems import Problem, responses
from tomoserve_api.routes import common
from tomoserve_api.routes.common import Cursor, JobId, Limit, OwnJob
from tomoserve_api.security.access import Backend, Caller, note, visit_of
from tomoserve_api.transfer import intake, multipart
from tomoserve_api.transfer.uploads import FILES, Form

router = APIRouter(tags=["jobs"])
_JOB = {"$ref": "#/components/schemas/Job"}
_BODIES = {
    "application/json": {"schema": _JOB, "example": {"method": {"name": "fbp"}}},
    "multipart/form-data": {
        "schema": {
            "type": "object",
            "description": "`files` are the method's first input. The files of another input "
            "go in parts named after its role.",
            "required": ["job"],
            "properties": {"job": _JOB, FILES: common.FILE_LIST},
            "additionalProperties": common.FILE_LIST,
        },
        "encoding": {"job": {"contentType": "application/json"}},
    },
}


@router.post(
    "/v1/jobs",
    status_code=202,
    responses=responses(400, 404, 413, 507),
    openapi_extra={"requestBody": {"required": True, "content": _BODIES}},
)
async def submit_job(
    request: Request,
    response: Response,
    caller: Caller,
    service: Backend,
    key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            max_length=256,
            description="A repeat with the same key and body gives the same job.",
        ),
    ] = None,
) -> JobStatus:
    """Check a job and queue it. From this answer on, it ends exactly once."""
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        record = await _submit_form(request, service, caller.owner, key)
    else:
        # Any other type is taken for JSON, since `curl -d` calls everything a form.
        order = intake.Order(await request.body(), caller.owner, key)
        record = await with_service("submit", service, intake.submit_json, order)
    note(request, id=record.id, inputs=intake.referenced_ids(record))
    response.headers["Location"] = f"/v1/jobs/{record.id}"
    return JobStatus.of(record)


async def _submit_form(
    request: Request, service: Service, owner: str, key: str | None
) -> JobRecord:
    async with common.drafts(service) as (drafts, begin):

        def folder(name: str) -> Path:
            if (
                form.text is not None
                and visit_of(request).declared_bytes >= common.LARGE_UPLOAD_BYTES
            ):
                intake.parse(form.text)  # A misspelt field should not cost a whole upload.
            return begin(name)

        form: Form = Form(service.settings.limits, folder, text="job", hashing=bool(key))
        size = await multipart.receive(request, form.open_part)
        if form.text is None:
            raise Problem(
                422,
                """The form has no part 'job'. Add -F 'job={"method":{"name":"fbp"}}'.""",
                "job",
            )
        lane = common.lane_for(size)
        order = intake.Order(form.text, owner, key)
        return await with_service(lane, service, intake.submit_form, order, drafts, form.hashes)


@router.get("/v1/jobs")
async def list_jobs(
    caller: Caller,
    service: Backend,
    state: State | None = None,
    method: Annotated[str | None, Query(max_length=32)] = None,
    label: Annotated[str | None, Query(max_length=200, description="Part of the label.")] = None,
    name: Annotated[str | None, Query(max_length=200, description="Part of the name.")] = None,
    limit: Limit = 50,
    cursor: Cursor = None,
) -> JobList:
    """Your jobs, newest first. Go on until `next` is null: a filtered page can be short."""
    filters = {"state": state, "method": method, "label": label, "name": name}
    page = await quick(service.jobs.list, caller.owner, limit=limit, cursor=cursor, **filters)
    return JobList.model_validate(page)


@router.get("/v1/jobs/{id}", responses=responses(404))
async def get_job(record: OwnJob) -> JobStatus:
    """One job."""
    return JobStatus.of(record)


@router.post("/v1/jobs/{id}/cancel", responses=responses(404))
async def cancel_job(id: JobId, caller: Caller, service: Backend) -> JobStatus:
    """Stop a job. One that has already ended stays as it is."""
    return JobStatus.of(await quick(service.jobs.cancel, id, caller.owner))


@router.delete("/v1/jobs/{id}", status_code=204, responses=responses(404, 409))
async def delete_job(record: OwnJob, service: Backend) -> None:
    """Stop a job and remove it, with its result and the files that were sent in its request.

    A delivery that has begun is still completed, so that no archive keeps a part of a series.
    """
    await heavy(intake.delete_job, service, record)
