"""Parameters and OpenAPI entries that several routes share."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path as FilePath
from typing import Annotated, Any

import anyio
from fastapi import Depends, Path, Query, Request, Response

from tomoserve.service.core import Service
from tomoserve.service.jobs.catalogue import Draft
from tomoserve.service.storage.records import DatasetRecord, JobRecord
from tomoserve_api.offload import Lane, heavy, isolated, quick
from tomoserve_api.security.access import caller_of
from tomoserve_api.transfer import slices
from tomoserve_api.transfer.downloads import BINARY

Limit = Annotated[int, Query(ge=1, le=500, description="Items on a page.")]
Cursor = Annotated[str | None, Query(description="`next` of the page before.")]
JobId = Annotated[str, Path(description="The job's id.")]
DatasetId = Annotated[str, Path(description="The dataset's id.")]
PlaneName = Annotated[
    slices.Plane, Query(description="Of projections, `axial` is a view and `coronal` a sinogram.")
]
Index = Annotated[int | None, Query(ge=0, description="Counted from 0. Default: the middle.")]
Phase = Annotated[int, Query(ge=0, description="Of a 4D volume, counted from 0.")]
LARGE_UPLOAD_BYTES = 16 << 20
FILE_LIST = {"type": "array", "items": {"type": "string", "format": "binary"}}


async def _own_job(id: JobId, request: Request) -> JobRecord:
    return await quick(request.app.state.service.jobs.get, id, caller_of(request).owner)


async def _own_dataset(id: DatasetId, request: Request) -> DatasetRecord:
    return await quick(request.app.state.service.datasets.get, id, caller_of(request).owner)


OwnJob = Annotated[JobRecord, Depends(_own_job)]
OwnDataset = Annotated[DatasetRecord, Depends(_own_dataset)]


@asynccontextmanager
async def drafts(
    service: Service,
) -> AsyncIterator[tuple[dict[str, Draft], Callable[[str], FilePath]]]:
    """Drafts by name, and the function that begins one. Those not committed go at the end."""
    begun: dict[str, Draft] = {}

    def begin(name: str) -> FilePath:
        begun[name] = service.datasets.begin()
        return begun[name].folder

    try:
        yield begun, begin
    finally:
        with anyio.CancelScope(shield=True):
            for draft in begun.values():
                await heavy(service.datasets.discard, draft)


def lane_for(upload_bytes: int) -> Lane:
    """Reading and syncing a large upload can take minutes, and no small one waits for that."""
    return "submit" if upload_bytes < LARGE_UPLOAD_BYTES else "read"


def answer(
    description: str, *media_types: str, status: int = 200, **headers: str
) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI entry of an answer that is not JSON. `headers` describe its own headers."""
    text = {"schema": {"type": "string"}}
    binary = {"schema": {"type": "string", "format": "binary"}}
    entry = {
        "description": description,
        "content": {name: text if name.startswith("text/") else binary for name in media_types},
        "headers": {
            name.replace("_", "-"): {"description": meaning, **text}
            for name, meaning in headers.items()
        },
    }
    return {status: entry}


SLICE = answer(
    "Little-endian float32, top row first. Coronal and sagittal planes have the last slice on top.",
    BINARY,
    Tomoserve_Slice="JSON: `shape`, `spacing_mm`, `unit`, `index`, `count`, `phases`, a fitting "
    "`window`, and the `padding` value.",
)
PICTURE = answer("An 8-bit grey picture.", "image/png")


async def slice_response(
    source: slices.ViewedData, plane: slices.Plane, index: int | None, phase: int
) -> Response:
    values, facts = await isolated("view", slices.raw_slice, source, plane, index, phase)
    return Response(values, media_type=BINARY, headers={"Tomoserve-Slice": facts})
