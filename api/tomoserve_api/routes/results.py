"""What a job has made: its result, slabs, slices, picture, report and curves."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Query, Response
from fastapi.responses import StreamingResponse

from tomoserve_api.models import Caption, Slab, SlabList
from tomoserve_api.offload import heavy, isolated, quick
from tomoserve_api.problems import Problem, responses
from tomoserve_api.routes import common
from tomoserve_api.routes.common import Index, OwnJob, Phase, PlaneName, answer
from tomoserve_api.security.access import Backend
from tomoserve_api.transfer import downloads, slices
from tomoserve_api.transfer.names import disposition, file_stem

router = APIRouter(tags=["results"], responses=responses(404))
Artefact = Annotated[
    str | None, Query(description="One of the job's `result.artefacts`, instead of its result.")
]
Named = Annotated[bool, Query(description="Name the file after the job's `name`, not its id.")]
_TYPES = list(dict.fromkeys(media_type for _, media_type in downloads.FORMATS.values()))


@router.head("/v1/jobs/{id}/result", include_in_schema=False)
@router.get(
    "/v1/jobs/{id}/result",
    response_class=Response,
    responses=answer(
        "The file. An artefact that is not an image, such as a model, comes as it is.",
        *_TYPES,
        Tomoserve_Warnings="JSON list of what this format cannot hold.",
    )
    | answer("The ranges asked for.", *_TYPES, "multipart/byteranges", status=206)
    | responses(409, 416, 507),
    openapi_extra={"parameters": [{"name": "Range", "in": "header", "schema": {"type": "string"}}]},
)
async def download_result(
    record: OwnJob,
    service: Backend,
    format: downloads.Format = "npy",
    artefact: Artefact = None,
    named: Named = False,
) -> Response:
    """The result of a job that succeeded. `nifti` is gzipped, and `dicom` is a zip of a series.

    `zarr`, `tiff_folder` and `tiff16_folder` are zips of a folder.
    """
    return await downloads.download(service, record, format, artefact or None, named)


@router.get("/v1/jobs/{id}/slabs")
async def list_slabs(record: OwnJob, service: Backend) -> SlabList:
    """The parts that the job is cut into, and which of them are finished."""
    if (found := await quick(service.results.slabs, record)) is None:
        return SlabList()
    slabs = [
        Slab(index=index, start=start, stop=stop, finished=index in found.finished)
        for index, (start, stop) in enumerate(found.parts)
    ]
    return SlabList(shape=list(found.shape), axis=found.axis, slabs=slabs)


@router.get(
    "/v1/jobs/{id}/slabs/{index}",
    response_class=Response,
    responses=answer("A NumPy .npy file.", downloads.BINARY) | responses(409),
)
async def download_slab(
    record: OwnJob, service: Backend, index: Annotated[int, Path(ge=0)]
) -> Response:
    """A finished slab, also while the rest of the job runs."""
    size, blocks = downloads.npy_stream(await quick(service.results.slab, record, index))
    headers = {
        "Content-Length": str(size),
        "Content-Disposition": f'attachment; filename="{record.id}-slab-{index}.npy"',
    }
    return StreamingResponse(blocks, headers=headers, media_type=downloads.BINARY)


@router.get("/v1/jobs/{id}/slice", response_class=Response, responses=common.SLICE | responses(409))
async def slice_result(
    record: OwnJob,
    service: Backend,
    plane: PlaneName = "axial",
    index: Index = None,
    phase: Phase = 0,
    artefact: Artefact = None,
) -> Response:
    """The values in one plane of the result."""
    path = await quick(service.results.path, record, artefact or None)
    source = slices.ViewedData(path, service.settings.limits.read_limits())
    return await common.slice_response(source, plane, index, phase)


@router.get("/v1/jobs/{id}/caption", responses=responses(409))
async def caption_result(record: OwnJob, service: Backend) -> Caption:
    """The patient, series and orientation of the result."""
    path = await quick(service.results.path, record)
    source = slices.ViewedData(path, service.settings.limits.read_limits())
    return Caption(**await isolated("view", slices.caption, source))


@router.get("/v1/jobs/{id}/preview.png", response_class=Response, responses=common.PICTURE)
async def preview_job(record: OwnJob, service: Backend) -> Response:
    """A windowed slice of the result, or of the current image while the job runs."""
    if (png := await quick(service.results.preview, record)) is None:
        raise Problem(404, "The job has no picture yet. A 'preview' event says when it has.")
    return Response(png, media_type="image/png")


@router.get("/v1/jobs/{id}/report", responses=responses(409))
async def get_report(record: OwnJob, service: Backend) -> dict[str, Any]:
    """The job with every value filled in, what was found, warnings, and versions."""
    return await quick(service.results.report, record)


@router.get(
    "/v1/jobs/{id}/metrics.csv",
    response_class=Response,
    responses=answer("One row an iteration.", "text/csv"),
)
async def get_curves(record: OwnJob, service: Backend, named: Named = False) -> Response:
    """The convergence curves, also while the job runs."""
    text = await heavy(lambda: downloads.csv_text(service.results.metrics(record)))
    headers = {"Content-Disposition": disposition(f"{file_stem(record, named)}-metrics.csv")}
    return Response(text, media_type="text/csv", headers=headers)
