"""QIDO-RS."""

import itertools
from collections.abc import Iterator
from typing import Any

from fastapi import APIRouter, Request, Response

from tomoserve.service.bridges.holdings import OF_INSTANCE, OF_SERIES, OF_STUDY
from tomoserve.service.bridges.mime import DICOM_JSON
from tomoserve_api.dicomweb import common
from tomoserve_api.dicomweb.index import Series, series_of
from tomoserve_api.dicomweb.matching import Query
from tomoserve_api.offload import heavy
from tomoserve_api.security.access import Backend, Caller

router = APIRouter(prefix="/dicomweb")
_KEYWORDS = ((*OF_STUDY, "ModalitiesInStudy"), OF_SERIES, OF_INSTANCE)
MATCHES = {"content": {DICOM_JSON: {"schema": {"type": "array", "items": {"type": "object"}}}}}


async def search(request: Request, caller: Caller, service: Backend) -> Response:
    """Search your DICOM datasets and results (QIDO-RS), latest first.

    A keyword or a tag is matched, as in `PatientName=Doe*`. Any other parameter is ignored.
    """
    depth = 1 + common.LEVELS.index(request.url.path.rpartition("/")[2])
    known = set(itertools.chain(*_KEYWORDS[:depth]))
    query = Query(request.query_params.multi_items(), known)
    series = await series_of(service, caller.owner, common.named_uids(request))
    return await heavy(_answer, series, query, depth, common.root_url(request))


def _answer(series: list[Series], query: Query, depth: int, root: str) -> Response:
    rows = _rows(series, query, depth)
    page = list(itertools.islice(rows, query.offset, query.offset + query.limit))
    if next(rows, None):
        query.warnings.append("There are additional results that can be requested")
    found = [
        common.to_json(row | {"RetrieveURL": common.retrieve_url(root, row, depth)}) for row in page
    ]
    warnings = ", ".join(f'299 tomoserve "{warning}"' for warning in query.warnings)
    return common.DicomJson(found, headers={"Warning": warnings} if warnings else None)


def _rows(series: list[Series], query: Query, depth: int) -> Iterator[dict[str, str]]:
    """The matches at that depth, each with the attributes of the levels above it."""
    studies: dict[str, list[Series]] = {}
    for one in series:
        studies.setdefault(one.attributes["StudyInstanceUID"], []).append(one)
    for members in studies.values():
        modalities = {one.attributes.get("Modality", "") for one in members} - {""}
        study = _pick(members[-1].attributes, OF_STUDY)
        study["ModalitiesInStudy"] = "\\".join(sorted(modalities))
        if not query.allows(study):
            continue
        if depth == 1:
            yield study | {
                "NumberOfStudyRelatedSeries": str(len(members)),
                "NumberOfStudyRelatedInstances": str(sum(one.count() for one in members)),
            }
            continue
        for one in members:
            if not query.allows(row := study | _pick(one.attributes, OF_SERIES)):
                continue
            if depth == 2:
                yield row | {"NumberOfSeriesRelatedInstances": str(one.count())}
            else:
                owns = (_pick(held.attributes, OF_INSTANCE) for _, held in one.instances())
                yield from (row | own for own in owns if query.allows(own))


def _pick(attributes: dict[str, str], keywords: tuple[str, ...]) -> dict[str, str]:
    return {keyword: attributes.get(keyword, "") for keyword in keywords}


def _add_route(within: int, level: str) -> None:
    path = f"{common.path_of(within)}/{level}"
    answer: dict[str, Any] = {"200": {"description": "The matches.", **MATCHES}}
    options = common.route_options(path, 400, **answer)
    options["openapi_extra"]["parameters"] += [
        {"name": name, "in": "query", "schema": {"type": "integer", "minimum": 0}}
        for name in ("limit", "offset")
    ]
    name = f"search_{level}" + (f"_in_{common.PARAMETERS[within - 1]}" if within else "")
    router.get(path, name=name, response_class=Response, **options)(search)


for _within in range(3):
    for _level in common.LEVELS[_within:]:
        _add_route(_within, _level)
