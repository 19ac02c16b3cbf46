"""A bucket in an S3 object store.

botocore only signs. Its clients would look for endpoints, regions and credentials in the
environment, in files and at a metadata address; these requests go where the settings say.
"""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote_plus, urlencode
from xml.etree import ElementTree

import httpx

from tomoserve.errors import InputError
from tomoserve.service.bridges.config import S3Peer
from tomoserve.service.bridges.links.errors import PathTaken, PeerError
from tomoserve.service.bridges.links.http import body_of, connect, require

PART_BYTES = 16 << 20
_MOST_PARTS = 10_000
_DIGEST = "x-amz-meta-sha256"
_ONLY_NEW = {"If-None-Match": "*"}
_CODES = {
    "NoSuchBucket": "has no such bucket",
    "RequestTimeTooSkewed": "refuses the worker's clock as wrong",
    "AuthorizationHeaderMalformed": "refused the signature; check its region",
    "PermanentRedirect": "keeps that bucket elsewhere; check its url and region",
}


@dataclass(frozen=True)
class Listed:
    """An object. `path` is its key without the peer's prefix."""

    path: str
    size: int
    etag: str


@contextmanager
def open_bucket(peer: S3Peer) -> Iterator["Bucket"]:
    with connect(peer) as client:
        yield Bucket(peer, client)


class Bucket:
    """Paths are within the peer's prefix. Failures are `PeerError`."""

    def __init__(self, peer: S3Peer, client: httpx.Client) -> None:
        self._peer, self._client = peer, client
        self._prefix = f"{peer.prefix}/" if peer.prefix else ""

    def objects(self, path: str) -> Iterator[Listed]:
        """The objects below `path`, or else the one at it."""
        below = False
        for found in self._list(f"{path}/" if path else ""):
            if not found.path.endswith("/"):  # which is how consoles mark a folder
                below = True
                yield found
        if not below and (first := next(self._list(path), None)) and first.path == path:
            yield first

    def _list(self, start: str) -> Iterator[Listed]:
        query = {"list-type": "2", "prefix": self._prefix + start, "encoding-type": "url"}
        while True:
            page = self._document("GET", None, query)
            if not page.tag.endswith("ListBucketResult"):
                raise PeerError("did not answer as S3 does; check its url", lasting=True)
            decode = unquote_plus if page.findtext("{*}EncodingType") == "url" else str
            for item in page.iterfind("{*}Contents"):
                key, size, etag = (item.findtext(f"{{*}}{n}", "") for n in ("Key", "Size", "ETag"))
                yield Listed(decode(key).removeprefix(self._prefix), int(size), etag)
            if page.findtext("{*}IsTruncated") != "true":
                return
            if not (token := page.findtext("{*}NextContinuationToken")):
                raise PeerError("lists only some of the objects", lasting=True)
            query["continuation-token"] = token

    def read(self, found: Listed, start: int) -> Iterator[bytes]:
        """The bytes from `start` on, of the version that was listed."""
        headers = {"If-Match": found.etag} | ({"Range": f"bytes={start}-"} if start else {})
        with self._send("GET", found.path, headers=headers) as answer:
            if answer.status_code in (404, 412):
                raise PeerError("changed the input while it was fetched", lasting=True)
            _require(answer, 206 if start else 200)
            yield from answer.iter_raw()

    def write(self, path: str, file: Path, check: Callable[[], None]) -> None:
        """Store `file`, unless it is there already. Another object is never replaced."""
        with file.open("rb") as source:
            digest = hashlib.file_digest(source, "sha256").hexdigest()
            with self._send("HEAD", path) as answer:
                if answer.status_code == 200:
                    if answer.headers.get(_DIGEST) == digest:
                        return
                    raise PathTaken
                _require(answer, 403, 404)  # Without the right to list, S3 says 403 for 404.
            source.seek(0)
            if (size := file.stat().st_size) <= PART_BYTES:
                headers = {_DIGEST: digest, **_ONLY_NEW}
                with self._send("PUT", path, body=source.read(), headers=headers) as answer:
                    _require(answer, 200)
                return
            step = max(PART_BYTES, -(-size // _MOST_PARTS))
            self._write_parts(path, iter(lambda: source.read(step), b""), digest, check)

    def _write_parts(
        self, path: str, parts: Iterator[bytes], digest: str, check: Callable[[], None]
    ) -> None:
        begun = self._document("POST", path, {"uploads": ""}, headers={_DIGEST: digest})
        upload = {"uploadId": begun.findtext("{*}UploadId", "")}
        listing = ElementTree.Element("CompleteMultipartUpload")
        try:
            for number, part in enumerate(parts, 1):
                check()
                with self._send("PUT", path, upload | {"partNumber": str(number)}, part) as answer:
                    _require(answer, 200)
                item = ElementTree.SubElement(listing, "Part")
                ElementTree.SubElement(item, "PartNumber").text = str(number)
                ElementTree.SubElement(item, "ETag").text = answer.headers.get("etag")
            done = self._document("POST", path, upload, ElementTree.tostring(listing), _ONLY_NEW)
            if not done.tag.endswith("CompleteMultipartUploadResult"):  # It fails with 200, too.
                raise PeerError("could not join the parts of the result")
        except Exception:
            with suppress(httpx.HTTPError), self._send("DELETE", path, upload):
                pass  # Else the store would keep the parts, unseen.
            raise

    def _document(
        self,
        method: str,
        path: str | None,
        query: Mapping[str, str],
        body: bytes = b"",
        headers: Mapping[str, str] | None = None,
    ) -> ElementTree.Element:
        with self._send(method, path, query, body, headers) as answer:
            _require(answer, 200)
            try:
                return ElementTree.fromstring(body_of(answer).strip())
            except ElementTree.ParseError:
                raise PeerError("did not answer as S3 does; check its url") from None

    @contextmanager
    def _send(
        self,
        method: str,
        path: str | None,
        query: Mapping[str, str] | None = None,
        body: bytes = b"",
        headers: Mapping[str, str] | None = None,
    ) -> Iterator[httpx.Response]:
        peer, root = self._peer, httpx.URL(str(self._peer.url))
        if peer.addressing == "virtual":
            url = str(root.copy_with(host=f"{peer.bucket}.{root.host}")).rstrip("/")
        else:
            url = f"{str(root).rstrip('/')}/{peer.bucket}"
        if path is not None or peer.addressing == "virtual":
            url += "/" + ("" if path is None else quote(self._prefix + path))
        if query:
            url += "?" + urlencode(query, quote_via=quote)
        signed = _signed(peer, method, url, body, headers or {})
        with self._client.stream(method, url, content=body or None, headers=signed) as answer:
            yield answer


def _signed(
    peer: S3Peer, method: str, url: str, body: bytes, headers: Mapping[str, str]
) -> dict[str, str]:
    if not peer.access_key:
        return dict(headers)
    try:
        from botocore.auth import S3SigV4Auth
        from botocore.awsrequest import AWSRequest
        from botocore.credentials import Credentials
    except ModuleNotFoundError:
        raise InputError("The worker needs an extra for S3: pip install 'tomoserve[s3]'") from None

    request = AWSRequest(method, url, headers, body)
    keys = Credentials(peer.access_key, peer.secret_key.get_secret_value().strip())
    S3SigV4Auth(keys, "s3", peer.region).add_auth(request)
    return dict(request.headers)


def _require(answer: httpx.Response, *accepted: int) -> None:
    if answer.status_code in accepted:
        return
    if answer.status_code == 412:
        raise PathTaken
    code = re.search(r"<Code>(\w+)</Code>", body_of(answer).decode(errors="replace"))
    if code and code[1] in _CODES:
        raise PeerError(_CODES[code[1]], lasting=True)
    require(answer, accepted)
