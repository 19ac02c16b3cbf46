"""WADO-RS: instances, metadata and frames."""

import itertools
import json
import re
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse

from tomoserve.io.dicom.decoding import LOSSY
from tomoserve.io.dicom.values import is_uid, numbers
from tomoserve.service.bridges.holdings import EXPLICIT
from tomoserve.service.bridges.mime import DICOM, DICOM_JSON, Related, Single
from tomoserve_api.dicomweb import common, contents
from tomoserve_api.dicomweb.contents import Item
from tomoserve_api.dicomweb.index import series_of
from tomoserve_api.dicomweb.search import MATCHES
from tomoserve_api.offload import heavy, isolated
from tomoserve_api.problems import Problem
from tomoserve_api.security.access import Backend, Caller, note

router = APIRouter(prefix="/dicomweb")
_OCTETS = "application/octet-stream"
_BATCH_PIXELS = 4 << 20
_CHUNK_BYTES = 1 << 20


async def find(request: Request, caller: Caller, service: Backend) -> list[Item]:
    uids = common.named_uids(request)
    series = await series_of(service, caller.owner, uids)
    items = await heavy(lambda: [item for one in series for item in one.instances(*uids[2:])])
    if not items:
        raise Problem(404, f"There is no {common.PARAMETERS[len(uids) - 1]} with that UID.")
    note(request, sources=sorted({source.id for source, _ in items})[:100])
    return items


def accepted(request: Request) -> list[tuple[str, dict[str, str]]]:
    """Media types with their options, the best first. The parameter `accept` stands for Accept."""
    header = request.query_params.get("accept") or request.headers.get("accept", "*/*")
    choices = []
    for choice in header.lower().replace('"', "").split(","):
        media_type, *stated = (word.strip() for word in choice.split(";"))
        options = dict(option.partition("=")[::2] for option in stated)
        if (weight := (*numbers(options.get("q", "")), 1)[0]) > 0:
            choices.append((-weight, "*" in media_type, media_type, options))
    return [choice[2:] for choice in sorted(choices, key=lambda choice: choice[:2])]


def _framing(request: Request, part_type: str, *, one: bool) -> tuple[set[str], Related]:
    """The transfer syntaxes that are accepted, with an empty one for the default, and the body.

    `one` says that the answer is one instance or frame, which may so come without multipart.
    """
    choices = [
        (media_type == part_type, options.get("transfer-syntax", ""))
        for media_type, options in accepted(request)
        if (one and media_type == part_type)
        or (
            media_type in ("multipart/related", "multipart/*", "*/*", "")
            and options.get("type", "*/*") in (part_type, "*/*", "application/*")
        )
    ]
    if not choices:
        also = f", or with {part_type}" if one else ""
        raise Problem(406, f'This route answers with multipart/related; type="{part_type}"{also}.')
    single = choices[0][0]
    syntaxes = {syntax for is_single, syntax in choices if is_single == single}
    return syntaxes, (Single if single else Related)(part_type)


def _batches(items: list[Item]) -> Iterator[list[Item]]:
    batch, pixels = [], 0
    for item in items:
        size = (int(item[1].attributes.get(k, 1)) for k in ("Rows", "Columns", "NumberOfFrames"))
        rows, columns, frames = size
        batch.append(item)
        pixels += max(rows * columns * frames, 1 << 15)
        if pixels >= _BATCH_PIXELS:
            yield batch
            batch, pixels = [], 0
    if batch:
        yield batch


async def _stream(chunks: AsyncIterator[bytes], media_type: str) -> Response:
    """The first chunk is made before the status is sent, so that its failure is a refusal."""
    first = await anext(chunks)

    async def body() -> AsyncIterator[bytes]:
        yield first
        async for chunk in chunks:
            yield chunk

    return StreamingResponse(body(), media_type=media_type)


async def retrieve(request: Request, caller: Caller, service: Backend) -> Response:
    """DICOM files (WADO-RS): uncompressed, or as stored with `transfer-syntax=*` in Accept.

    One instance comes without multipart if Accept asks for `application/dicom`.
    """
    items = await find(request, caller, service)
    allowed, body = _framing(request, DICOM, one="instance" in request.path_params)

    def as_stored(item: Item) -> bool:
        syntax = item[1].syntax
        by_default = "" in allowed and (syntax == EXPLICIT or syntax in LOSSY)
        return by_default or bool({"*", syntax} & allowed)

    if not {"", EXPLICIT} & allowed and not all(map(as_stored, items)):
        raise Problem(406, f"Accept the transfer syntax {EXPLICIT}, or * for what is stored.")

    async def chunks() -> AsyncIterator[bytes]:
        for copied, run in itertools.groupby(items, lambda i: as_stored(i) and not i[0].is_result):
            for batch in _batches(list(run)):
                if copied:
                    pieces = _copy(batch, body)
                    while piece := await heavy(next, pieces, b""):
                        yield piece
                else:
                    made = await isolated("view", contents.files, batch)
                    yield b"".join(body.part(file, EXPLICIT) for file in made)
        yield body.end

    return await _stream(chunks(), body.content_type)


def _copy(items: list[Item], body: Related) -> Iterator[bytes]:
    for source, held in items:
        stored = source.file(str(held.at))
        with stored.open() as file:
            chunk = file.read(_CHUNK_BYTES)
            lacking = contents.lead_in(held, chunk)
            syntax = held.syntax if is_uid(held.syntax) else None
            head = body.head(len(lacking) + stored.size, syntax) + lacking
            while following := file.read(_CHUNK_BYTES):
                yield head + chunk
                head, chunk = b"", following
            yield head + chunk + body.tail


async def retrieve_metadata(request: Request, caller: Caller, service: Backend) -> Response:
    """The header of each instance as JSON, without pixels and other binary values."""
    items = await find(request, caller, service)

    async def chunks() -> AsyncIterator[bytes]:
        for count, batch in enumerate(_batches(items)):
            text = await isolated("view", _metadata_text, batch)
            yield (b"," if count else b"[") + text
        yield b"]"

    return await _stream(chunks(), DICOM_JSON)


def _metadata_text(items: list[Item]) -> bytes:
    return json.dumps(contents.metadata(items))[1:-1].encode()


async def retrieve_frames(request: Request, caller: Caller, service: Backend) -> Response:
    """The pixels of the listed frames, such as `1` or `1,2,5`, uncompressed and little-endian."""
    item, listed = (await find(request, caller, service))[0], request.path_params["frames"]
    if not re.fullmatch(r"[0-9]{1,6}(,[0-9]{1,6})*", listed):
        raise Problem(400, "List frames by their numbers, as in 1,2,5.", "frames")
    wanted = [int(number) for number in listed.split(",")]
    if len(set(wanted)) < len(wanted):
        raise Problem(400, "List each frame once.", "frames")
    allowed, body = _framing(request, _OCTETS, one=len(wanted) == 1)
    if not {"", "*", EXPLICIT} & allowed:
        raise Problem(406, f"Frames come in the transfer syntax {EXPLICIT} only.")
    frames = await isolated("view", contents.frames, item, wanted)
    parts = [body.part(frame, EXPLICIT) for frame in frames]
    return Response(b"".join([*parts, body.end]), media_type=body.content_type)


def _add_routes() -> None:
    schema = {"schema": {"type": "string", "format": "binary"}}
    binary = {"content": dict.fromkeys(("multipart/related", DICOM, _OCTETS), schema)}
    routes: list[tuple[str, str, Callable[..., Any], dict[str, Any]]] = [
        ("retrieve_frames", f"{common.path_of(3)}/frames/{{frames}}", retrieve_frames, binary)
    ]
    for depth, noun in enumerate(common.PARAMETERS, 1):
        path = common.path_of(depth)
        routes.append((f"retrieve_{noun}", path, retrieve, binary))
        routes.append((f"retrieve_{noun}_metadata", f"{path}/metadata", retrieve_metadata, MATCHES))
    for name, path, serve, content in routes:
        found = {"200": {"description": "One part or item for each.", **content}}
        options = common.route_options(path, 400, 404, 406, 422, **found)
        router.get(path, name=name, response_class=Response, **options)(serve)


_add_routes()
