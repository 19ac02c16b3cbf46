"""One query of an archive, by C-FIND or by QIDO-RS, with the same answer from either."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Literal
from urllib.parse import quote, urlencode

import httpx
from pynetdicom import build_context
from pynetdicom.association import Association

from tomoserve.io.dicom.headers import to_dataset
from tomoserve.io.dicom.values import entry, text
from tomoserve.service.bridges.config import DicomwebPeer, DimsePeer
from tomoserve.service.bridges.links import http
from tomoserve.service.bridges.links.association import FIND, UNCOMPRESSED, associate
from tomoserve.service.bridges.links.credentials import credentials
from tomoserve.service.bridges.links.errors import PeerError, is_out_of_resources
from tomoserve.service.bridges.metering import Meter
from tomoserve.service.bridges.mime import DICOM_JSON

Level = Literal["STUDY", "SERIES", "IMAGE"]
Row = dict[str, str]
Ask = Callable[[Level, Mapping[str, str], int], list[Row]]
"""Takes the keys by keyword, empty for one that is only to be returned, and the most rows."""
_PENDING, _CANCELLED = (0xFF00, 0xFF01), 0xFE00
_PAGE = 100
# An archive may go on answering after a C-CANCEL.
_ANSWER_BYTES = 16 << 20


@contextmanager
def querying(peer: DicomwebPeer | DimsePeer) -> Iterator[Ask]:
    """Queries over one connection. Those below a study must hold the UIDs of the levels above."""
    if isinstance(peer, DicomwebPeer):
        with http.connect(peer, credentials(peer)) as client:
            yield partial(_qido, client, peer)
    else:
        meter, contexts = Meter(_ANSWER_BYTES), [build_context(FIND, UNCOMPRESSED)]
        with associate(peer, meter, "C-FIND; give both UIDs", contexts=contexts) as link:
            yield partial(_find, link, meter)


def _find(
    link: Association, meter: Meter, level: Level, keys: Mapping[str, str], most: int
) -> list[Row]:
    meter.reset()
    rows: list[Row] = []
    status, query = None, to_dataset({"QueryRetrieveLevel": level, **keys})
    for answer, match in link.send_c_find(query, FIND) if link.is_established else ():
        status = answer.get("Status")
        if status in _PENDING and len(rows) < most:
            if match is None:
                raise PeerError("gave an answer that cannot be read", lasting=True)
            rows.append({keyword: text(match, keyword) for keyword in keys})
            if len(rows) == most and link.is_established:
                link.send_c_cancel(1, query_model=FIND)
    if status is None or status in _PENDING:
        raise PeerError("broke off the search, or did not answer in time")
    if status and not (status == _CANCELLED and len(rows) == most):
        lasting = not is_out_of_resources(status)
        raise PeerError(f"refused the search with the status {status:04X}", lasting=lasting)
    return rows


def _qido(
    client: httpx.Client, peer: DicomwebPeer, level: Level, keys: Mapping[str, str], most: int
) -> list[Row]:
    """Some builds of Orthanc do not decode a query's escapes. So one that finds nothing is asked
    again with wildcards in their place, and may then give rows that do not match."""
    rows = _pages(client, peer, level, keys, most)
    loose = {
        keyword: re.sub(r"[^\w.~*-]", "?", re.sub(r"[^ -~]+", "*", value))
        for keyword, value in keys.items()
    }
    if not rows and loose != keys:
        with suppress(PeerError):  # Not every archive knows wildcards.
            return _pages(client, peer, level, loose, most)
    return rows


def _pages(
    client: httpx.Client, peer: DicomwebPeer, level: Level, keys: Mapping[str, str], most: int
) -> list[Row]:
    stated, path = dict(keys), "studies"
    if level != "STUDY":
        path += f"/{stated.pop('StudyInstanceUID')}/series"
    if level == "IMAGE":
        path += f"/{stated.pop('SeriesInstanceUID')}/instances"
    url = http.under(peer, path)
    query = [*url.params.multi_items(), *((k, value) for k, value in stated.items() if value)]
    query += [("includefield", _tag(keyword)) for keyword, value in stated.items() if not value]
    rows: list[Row] = []
    while len(rows) < most:
        limit = min(_PAGE, most - len(rows))
        # With %20 for a space, since not every archive takes a plus sign for one.
        paged = urlencode(
            [*query, ("limit", limit), ("offset", len(rows))], safe="*?", quote_via=quote
        )
        with client.stream(
            "GET", url.copy_with(query=paged.encode()), headers={"Accept": DICOM_JSON}
        ) as response:
            http.require(response, (200, 204))
            page = _rows(http.body_of(response), keys)
        rows += page
        # An archive with smaller pages of its own says so in a Warning (PS3.18, 8.3.4.4.1).
        more = "additional results" in response.headers.get("warning", "")
        if not page or (len(page) < limit and not more):
            break
    return rows[:most]


def _tag(keyword: str) -> str:
    return f"{int(entry(keyword)[0]):08X}"


def _rows(body: bytes, keys: Mapping[str, str]) -> list[Row]:
    def value(item: Any, keyword: str) -> str:
        values = (item.get(_tag(keyword)) or {}).get("Value") or ()
        names = ("=".join(one.values()) if isinstance(one, dict) else one for one in values)
        return "\\".join(str(one).strip() for one in names if one is not None)

    try:
        items = json.loads(body) if body.strip() else []
        if isinstance(items, list):
            return [{keyword: value(item, keyword) for keyword in keys} for item in items]
    except (ValueError, TypeError, AttributeError, RecursionError):
        pass
    raise PeerError("did not answer the search with DICOM JSON; check its URL", lasting=True)
