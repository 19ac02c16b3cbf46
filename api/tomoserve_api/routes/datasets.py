"""Uploading, listing, viewing and removing datasets."""

import json
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import ValidationError

from tomoserve.data import Kind
from tomoserve.io.formats.raw import HOW
from tomoserve.service.bridges.folders import dataset_path
from tomoserve.service.core import Service
from tomoserve.service.storage import contents
from tomoserve.service.storage.records import DatasetRecord
from tomoserve.spec.reading import RawSpec
from tomoserve_api.models import Caption, Dataset, DatasetList
from tomoserve_api.offload import heavy, isolated, quick, with_service
from tomoserve_api.problems import Problem, responses
from tomoserve_api.routes import common
from tomoserve_api.routes.common import Cursor, Index, Limit, OwnDataset, Phase, PlaneName
from tomoserve_api.security.access import Backend, Caller, note
from tomoserve_api.transfer import multipart, slices
from tomoserve_api.transfer.uploads import FILES, Form

router = APIRouter(tags=["datasets"])
_Choice = Annotated[str | None, Query(max_length=256, description="As under a job's `read`.")]
_FORM = {
    "type": "object",
    "required": [FILES],
    "properties": {
        FILES: {
            **common.FILE_LIST,
            "minItems": 1,
            "description": "A file's name may hold folders, as in `series/IM0001`.",
        }
    },
}


async def _choices(
    kind: Annotated[Kind | None, Query(description="What to take a bare array for.")] = None,
    array: _Choice = None,
    axis_order: _Choice = None,
    series: _Choice = None,
    raw: Annotated[
        str | None, Query(max_length=256, description="As under a job's `read`, in JSON.")
    ] = None,
) -> dict[str, Any]:
    stated = {"kind": kind, "array": array, "axis_order": axis_order, "series": series}
    try:
        layout = raw and RawSpec.model_validate_json(raw).model_dump()
    except ValidationError:
        raise Problem(422, f"To read files without a header, {HOW}", "raw") from None
    return {name: value for name, value in (stated | {"raw": layout}).items() if value}


Choices = Annotated[dict[str, Any], Depends(_choices)]


@router.post(
    "/v1/datasets",
    status_code=201,
    responses=responses(400, 413, 415, 422, 507),
    openapi_extra={
        "requestBody": {"required": True, "content": {"multipart/form-data": {"schema": _FORM}}}
    },
)
async def upload_dataset(
    request: Request, response: Response, caller: Caller, service: Backend
) -> Dataset:
    """Store files, and say what was read from them. What cannot be read is not kept."""
    async with common.drafts(service) as (drafts, begin):

        def folder(name: str) -> Path:
            if name != FILES:
                raise Problem(422, f"Name every part '{FILES}', not '{name}'.", FILES)
            return begin(name)

        size = await multipart.receive(request, Form(service.settings.limits, folder).open_part)
        if not drafts:
            raise Problem(422, f"The form holds no file. Add a part named '{FILES}'.", FILES)
        record = await with_service(
            common.lane_for(size), service, contents.add_dataset, drafts[FILES], caller.owner
        )
    note(request, id=record.id)
    response.headers["Location"] = f"/v1/datasets/{record.id}"
    return Dataset.of(record)


@router.get("/v1/datasets")
async def list_datasets(
    caller: Caller, service: Backend, limit: Limit = 50, cursor: Cursor = None
) -> DatasetList:
    """Your datasets, newest first."""
    page = await quick(service.datasets.list, caller.owner, limit=limit, cursor=cursor)
    return DatasetList(items=[Dataset.of(record) for record in page.items], next=page.next)


@router.get("/v1/datasets/{id}", responses=responses(404, 413))
async def get_dataset(record: OwnDataset, choices: Choices, service: Backend) -> Dataset:
    """One dataset. With any parameter, its files are read again in that way."""
    if not choices and {"content", "ambiguity"} & record.details.keys():
        return Dataset.of(record)
    folder = await quick(dataset_path, service, record)
    return Dataset.of(
        record, await with_service("read", service, contents.describe, folder, choices)
    )


@router.delete("/v1/datasets/{id}", status_code=204, responses=responses(404, 409))
async def delete_dataset(id: common.DatasetId, caller: Caller, service: Backend) -> None:
    """Remove a dataset with its files, unless an unfinished job needs it."""
    await heavy(service.datasets.delete, id, caller.owner)


@router.get(
    "/v1/datasets/{id}/preview.png",
    response_class=Response,
    responses=common.PICTURE | responses(404, 413),
)
async def preview_dataset(record: OwnDataset, choices: Choices, service: Backend) -> Response:
    """The middle slice or view; of a scan with few rows, a sinogram."""
    png = await isolated("view", slices.preview, await _source(service, record, choices))
    return Response(png, media_type="image/png")


@router.get(
    "/v1/datasets/{id}/slice", response_class=Response, responses=common.SLICE | responses(404, 413)
)
async def slice_dataset(
    record: OwnDataset,
    choices: Choices,
    service: Backend,
    plane: PlaneName = "axial",
    index: Index = None,
    phase: Phase = 0,
) -> Response:
    """The values in one plane of a dataset."""
    return await common.slice_response(await _source(service, record, choices), plane, index, phase)


@router.get("/v1/datasets/{id}/caption", responses=responses(404, 413))
async def caption_dataset(record: OwnDataset, choices: Choices, service: Backend) -> Caption:
    """The patient, series and orientation of a dataset's images."""
    source = await _source(service, record, choices)
    return Caption(**await isolated("view", slices.caption, source))


async def _source(
    service: Service, record: DatasetRecord, choices: dict[str, Any]
) -> slices.ViewedData:
    known = {"kind": record.details.get("content", {}).get("kind")}
    limits = service.settings.limits.read_limits()
    if "raw" in choices:
        choices = choices | {"raw": json.dumps(choices["raw"])}
    path = await quick(dataset_path, service, record)
    return slices.ViewedData(path, limits, **(choices or known), version=record.id)
