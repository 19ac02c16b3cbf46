"""A connection to a peer that speaks HTTP.

A request goes to the URL in the settings and nowhere else: redirects are not followed, and the
environment's proxies and .netrc are not used.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import httpx

from tomoserve.service.bridges.config import DicomwebPeer, HttpPeer
from tomoserve.service.bridges.links import tls
from tomoserve.service.bridges.links.errors import PeerError

_ANSWER_BYTES = 4 << 20


@contextmanager
def connect(peer: HttpPeer, auth: httpx.Auth | None = None) -> Iterator[httpx.Client]:
    """A client with the peer's certificates. Its failures become `PeerError`."""
    try:
        with httpx.Client(
            auth=auth,
            headers={"User-Agent": "tomoserve", "Accept-Encoding": "identity"},
            timeout=httpx.Timeout(peer.timeout_s, connect=min(10, peer.timeout_s)),
            verify=tls.client_context(peer),
            follow_redirects=False,
            trust_env=False,
        ) as client:
            yield client
    except httpx.TimeoutException:
        raise PeerError("did not answer in time") from None
    except httpx.HTTPError as error:
        broken = PeerError("cannot be reached, or broke the connection")
        raise tls.diagnose(error) or broken from None


def require(response: httpx.Response, accepted: Iterable[int]) -> None:
    if (status := response.status_code) in accepted:
        return
    hint = ""
    if 300 <= status < 400:
        hint = ", a redirect, which is never followed; set its final URL"
    elif status in (401, 403):
        hint = "; check its credentials"
    elif status == 400 and response.url.scheme == "https" and _is_page(response):
        hint = "; if a proxy before it demands a certificate, check that it trusts our cert_file"
    raise PeerError(
        f"answered HTTP {status}{hint}", lasting=status < 500 and status not in (408, 429)
    )


def _is_page(response: httpx.Response) -> bool:
    return "text/html" in response.headers.get("content-type", "")


def under(peer: DicomwebPeer, path: str) -> httpx.URL:
    root = httpx.URL(str(peer.url))
    return root.copy_with(path=f"{root.path.rstrip('/')}/{path}")


def body_of(response: httpx.Response) -> bytes:
    """A streamed answer, cut short where it is longer than any sensible one."""
    body = bytearray()
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > _ANSWER_BYTES:
            break
    return bytes(body)
