"""Peers that speak HTTP: STOW-RS and webhooks out, WADO-RS in.

A request goes to the URL in the settings and nowhere else: redirects are not followed, and the
environment's proxies and .netrc are not used.
"""

import base64
import hmac
import itertools
import json
import ssl
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import httpx
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from tomoserve.service.bridges.config import DicomwebPeer, HttpPeer, WebhookPeer
from tomoserve.service.bridges.mime import DICOM, DICOM_JSON, Related
from tomoserve.spec.bridges import PullSpec
from tomoserve_worker.bridges.exchange import PeerError
from tomoserve_worker.bridges.stow_answer import Outcome, outcome_of

# Archives hold a request in memory, and proxies before them limit its size.
REQUEST_BYTES = 16 << 20
_ANSWER_BYTES = 4 << 20


@contextmanager
def _connect(peer: HttpPeer) -> Iterator[httpx.Client]:
    auth, headers = None, {"User-Agent": "tomoserve", "Accept-Encoding": "identity"}
    if isinstance(peer, DicomwebPeer) and peer.token:
        headers["Authorization"] = f"Bearer {peer.token.get_secret_value()}"
    elif isinstance(peer, DicomwebPeer) and peer.username:
        auth = (peer.username, peer.password.get_secret_value())
    try:
        with httpx.Client(
            auth=auth,
            headers=headers,
            timeout=httpx.Timeout(peer.timeout_s, connect=min(10, peer.timeout_s)),
            verify=ssl.create_default_context(cafile=peer.ca_file),
            follow_redirects=False,
            trust_env=False,
        ) as client:
            yield client
    except httpx.TimeoutException:
        raise PeerError("did not answer in time") from None
    except httpx.HTTPError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise PeerError("has a certificate that is not trusted; set its ca_file") from None
        raise PeerError("cannot be reached, or broke the connection") from None


def _require(response: httpx.Response, accepted: Iterable[int]) -> None:
    if (status := response.status_code) in accepted:
        return
    hint = ""
    if 300 <= status < 400:
        hint = ", a redirect, which is never followed; set its final URL"
    elif status in (401, 403):
        hint = "; check its credentials"
    raise PeerError(
        f"answered HTTP {status}{hint}", lasting=status < 500 and status not in (408, 429)
    )


def _under(peer: DicomwebPeer, path: str) -> httpx.URL:
    root = httpx.URL(str(peer.url))
    return root.copy_with(path=f"{root.path.rstrip('/')}/{path}")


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
    with _connect(peer) as client:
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
    body, answer = Related(DICOM), bytearray()
    with client.stream(
        "POST",
        _under(peer, "studies"),
        content=b"".join([*map(body.part, files.values()), body.end]),
        headers={"Content-Type": body.content_type, "Accept": DICOM_JSON},
    ) as response:
        _require(response, (200, 202, 204, 409))
        for chunk in response.iter_bytes():
            answer += chunk
            if len(answer) > _ANSWER_BYTES:
                break
    content_type = response.headers.get("content-type", "")
    return outcome_of(response.status_code, content_type, bytes(answer), list(files))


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
        _connect(peer) as client,
        client.stream("POST", str(peer.url), content=body, headers=headers) as response,
    ):
        _require(response, range(200, 300))


def retrieve(
    peer: DicomwebPeer, series: PullSpec, begin: Callable[[], None], write: Callable[[bytes], None]
) -> None:
    """Stream a series by WADO-RS: `begin` comes before each instance, `write` takes its bytes."""
    url = _under(peer, f"studies/{series.study_uid}/series/{series.series_uid}")
    accept = f'multipart/related; type="{DICOM}"; transfer-syntax=*'
    with _connect(peer) as client, client.stream("GET", url, headers={"Accept": accept}) as answer:
        if answer.status_code in (204, 404, 410):
            raise PeerError("does not have that series; check both UIDs", lasting=True)
        _require(answer, (200,))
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
