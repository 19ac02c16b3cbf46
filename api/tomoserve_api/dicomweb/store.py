"""STOW-RS."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import anyio
from fastapi import APIRouter, Request, Response
from starlette.types import Message

from tomoserve.service.bridges.intake import Intake, Receipt, commit, identify
from tomoserve.service.bridges.mime import DICOM_JSON
from tomoserve.service.bridges.peers import check_bridges
from tomoserve_api.dicomweb import common
from tomoserve_api.offload import heavy, isolated, quick, with_service
from tomoserve_api.problems import Problem
from tomoserve_api.routes.common import lane_for
from tomoserve_api.security.access import Backend, Caller, note
from tomoserve_api.transfer import multipart

router = APIRouter(prefix="/dicomweb")
_BODY = {"multipart/related": {"schema": {"type": "string", "format": "binary"}}}
_ANSWER = {"content": {DICOM_JSON: {"schema": {"type": "object"}}}}


class _Part:
    """One instance on its way to disk."""

    def __init__(self, intake: Intake, written: list[Path], headers: Mapping[str, str]) -> None:
        if headers.get("content-type", "").lower().startswith("application/dicom+"):
            raise Problem(415, "Send whole DICOM files, as parts of the type application/dicom.")
        self._written, self._path = written, intake.spool()
        self._file = self._path.open("wb")
        self.write = self._file.write

    def close(self) -> None:
        self._file.close()
        self._written.append(self._path)


def _identify_all(paths: list[Path]) -> list[dict[str, str]]:
    return [identify(path) for path in paths]


async def _receive(request: Request, intake: Intake) -> int:
    """Add the body's instances to `intake` as they arrive, and return the body's size.

    Helper processes read the headers: a small deflated file can unpack to a gibibyte.
    """
    written: list[Path] = []

    async def add_written() -> None:
        if written:
            found = await isolated("submit", _identify_all, written)
            for path, attributes in zip(written, found, strict=True):
                await quick(intake.add, path, attributes)
            written.clear()

    async def more() -> Message:
        await add_written()
        return await request.receive()

    size = await multipart.receive(Request(request.scope, more), partial(_Part, intake, written))
    await add_written()
    return size


async def store_instances(request: Request, caller: Caller, service: Backend) -> Response:
    """Store DICOM files (STOW-RS). Each series becomes a dataset, named in `Tomoserve-Datasets`.

    Sent to a preset, a CT series also starts that job once it has been quiet for the preset's time.
    """
    name = request.path_params.get("preset")
    if name is not None:
        preset = service.settings.presets.get(name)
        if not (preset and preset.takes_series and preset.admits(caller.owner)):
            raise Problem(404, "There is no preset of that name. TOMOSERVE_PRESETS sets them.")
        check_bridges(service.settings, preset.job, caller.owner)
    if not request.headers.get("content-type", "").lower().startswith("multipart/related"):
        raise Problem(415, 'STOW-RS takes a body of multipart/related; type="application/dicom".')
    intake = Intake(service, caller.owner, name, request.path_params.get("study"))
    try:
        size = await _receive(request, intake)
        ids = await with_service(lane_for(size), service, commit, intake.batches)
    finally:
        with anyio.CancelScope(shield=True):
            await heavy(intake.close)
    if not intake.receipts:
        raise Problem(400, "The body holds no part. Send one DICOM file in each.")
    note(request, datasets=ids)
    failed = any(receipt.failure for receipt in intake.receipts)
    answer = await heavy(_answer, intake.receipts, common.root_url(request))
    status = 200 if not failed else 202 if ids else 409
    return common.DicomJson(answer, status, {"Tomoserve-Datasets": ", ".join(ids[:100])})


def _answer(receipts: list[Receipt], root: str) -> dict[str, Any]:
    answer: dict[str, Any] = {"RetrieveURL": ""}
    studies = set()
    for receipt in receipts:
        item = {
            "ReferencedSOPClassUID": receipt.attributes.get("SOPClassUID", ""),
            "ReferencedSOPInstanceUID": receipt.attributes.get("SOPInstanceUID", ""),
        }
        if receipt.failure:
            item["FailureReason"] = str(receipt.failure)
        else:
            item["RetrieveURL"] = common.retrieve_url(root, receipt.attributes, 3)
            studies.add(common.retrieve_url(root, receipt.attributes, 1))
        sequence = "FailedSOPSequence" if receipt.failure else "ReferencedSOPSequence"
        answer.setdefault(sequence, []).append(item)
    if len(studies) == 1:
        answer["RetrieveURL"] = studies.pop()
    return common.to_json(answer)


def _add_route(name: str, path: str) -> None:
    outcomes = {
        "200": {"description": "Every instance is stored.", **_ANSWER},
        "202": {"description": "Some are; the others are in Failed SOP Sequence.", **_ANSWER},
        "409": {"description": "None is.", **_ANSWER},
    }
    options = common.route_options(path, 400, 404, 413, 415, 422, 507, **outcomes)
    options["openapi_extra"]["requestBody"] = {"required": True, "content": _BODY}
    router.post(path, name=name, response_class=Response, **options)(store_instances)


_add_route("store_instances", "/studies")
_add_route("store_in_study", "/studies/{study}")
_add_route("store_for_preset", "/presets/{preset}/studies")
_add_route("store_in_study_for_preset", "/presets/{preset}/studies/{study}")
