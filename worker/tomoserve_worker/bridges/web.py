"""Peers that speak HTTP: STOW-RS and webhooks out, WADO-RS in."""

import base64
import hmac
import itertools
import json
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import httpx
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from tomoserve.service.bridges.config import DicomwebPeer, WebhookPeer
from tomoserve.service.bridges.links.credentials import credentials
from tomoserve.service.bridges.links.errors import PeerError
from tomoserve.service.bridges.links.http import body_of, connect, require, under
from tomoserve.service.bridges.mime import DICOM, DICOM_JSON, Related
from tomoserve.spec.bridges import PullSpec
from tomoserve_worker.bridges.stow_answer import Outcome, outcome_of

# Archives hold a request in memory, and proxies before them limit its size.
REQUEST_BYTES = 16 << 20


def store(
    peer: DicomwebPeer,
    files: Iterator[tuple[int, str, bytes]],
    confirm: Callable[[list[int]], None],
) -> None:
    """Send DICOM files by STOW-RS, each given with its index and its SOP Instance UID.

    `confirm` takes the indices of those that the peer holds. A file that it refuses does not keep
    back the later ones, but is raised at the end.
    """
    refusal = None
    with connect(peer, credentials(peer)) as client:
        for first in files:
            batch = [first, *itertools.islice(files, min(500, REQUEST_BYTES // len(first[2])))]
            outcome = _post(client, peer, {uid: file for _, uid, file in batch})
            confirm([index for index, uid, _ in batch if uid in outcome.stored])
            if len(outcome.stored) < len(batch):
                reason = f" with the reason {min(outcome.reasons):04X}" if outcome.reasons else ""
                refusal = PeerError(f"refused some of the images{reason}")
                if outcome.out_of_resources:
                    break
    if refusal:
        raise refusal


def _post(client: httpx.Client, peer: DicomwebPeer, files: dict[str, bytes]) -> Outcome:
    body = Related(DICOM)
    with client.stream(
        "POST",
        under(peer, "studies"),
        content=b"".join([*map(body.part, files.values()), body.end]),
        headers={"Content-Type": body.content_type, "Accept": DICOM_JSON},
    ) as response:
        require(response, (200, 202, 204, 409))
        answer = body_of(response)
    content_type = response.headers.get("content-type", "")
    return outcome_of(response.status_code, content_type, answer, list(files))


def notify(peer: WebhookPeer, id: str, message: dict[str, Any]) -> None:
    """Post `message`, signed as Standard Webhooks has it. `id` is the same at every attempt."""
    body, now = json.dumps(message).encode(), int(time.time())
    signature = hmac.digest(peer.key, f"{id}.{now}.".encode() + body, "sha256")
    headers = {
        "Content-Type": "application/json",
        "webhook-id": id,
        "webhook-timestamp": str(now),
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    with (
        connect(peer) as client,
        client.stream("POST", str(peer.url), content=body, headers=headers) as response,
    ):
        require(response, range(200, 300))


def retrieve(
    peer: DicomwebPeer, series: PullSpec, begin: Callable[[], None], write: Callable[[bytes], None]
) -> None:
    """Stream a series by WADO-RS: `begin` comes before each instance, `write` takes its bytes."""
    url = under(peer, f"studies/{series.study_uid}/series/{series.series_uid}")
    accept = f'multipart/related; type="{DICOM}"; transfer-syntax=*'
    with (
        connect(peer, credentials(peer)) as client,
        client.stream("GET", url, headers={"Accept": accept}) as answer,
    ):
        if answer.status_code in (204, 404, 410):
            raise PeerError("does not have that series; check both UIDs", lasting=True)
        require(answer, (200,))
        options = parse_options_header(answer.headers.get("content-type"))[1]
        if not (boundary := options.get(b"boundary")):
            raise PeerError("did not answer with DICOM; check its URL", lasting=True)
        ended: list[bool] = []
        with suppress(FormParserError):
            parser = MultipartParser(
                boundary,
                {
                    "on_headers_finished": begin,
                    "on_part_data": lambda data, start, end: write(data[start:end]),
                    "on_end": lambda: ended.append(True),
                },
            )
            for chunk in answer.iter_bytes():
                parser.write(chunk)
        if not ended:
            raise PeerError("broke off in the middle of the series")
