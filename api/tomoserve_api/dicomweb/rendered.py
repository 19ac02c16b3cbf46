"""WADO-RS: an image or a frame as a picture (PS3.18, 8.3.5 and 10.4.1.1.3)."""

import io
import re
from dataclasses import dataclass

import numpy as np
from fastapi import APIRouter, Request, Response
from PIL import Image

from tomoserve.io.dicom.values import number, numbers, text
from tomoserve_api.dicomweb import common, contents
from tomoserve_api.dicomweb.contents import Item
from tomoserve_api.dicomweb.retrieve import accepted, find
from tomoserve_api.offload import isolated
from tomoserve_api.problems import Problem
from tomoserve_api.security.access import Backend, Caller

router = APIRouter(prefix="/dicomweb")
MEDIA_TYPES = ("image/jpeg", "image/png", "image/gif")
_FUNCTIONS = ("linear", "linear-exact", "sigmoid")
_THUMBNAIL, _LARGEST = (128, 128), 4096
Window = tuple[float, float, str]


@dataclass(frozen=True)
class _Wanted:
    media_type: str
    window: Window | None
    viewport: tuple[int, ...] | None
    quality: int


def _wanted(request: Request) -> _Wanted:
    offered = (
        one
        for media_type, _ in accepted(request)
        for one in MEDIA_TYPES
        if media_type in (one, "image/*", "*/*", "")
    )
    if not (media_type := next(offered, None)):
        raise Problem(406, f"This route answers with one of {', '.join(MEDIA_TYPES)}.")
    query, window = request.query_params, None
    if "window" in query:
        *stated, function = query["window"].lower().replace("_", "-").split(",")
        values = numbers("\\".join(stated))
        if len(values) != 2 or values[1] <= 0 or function not in _FUNCTIONS:
            raise Problem(400, "Give centre, width and function, as in 40,400,linear.", "window")
        window = values[0], values[1], function
    viewport = _THUMBNAIL if request.url.path.endswith("/thumbnail") else None
    sides = _whole_numbers(request, "viewport", 2, _LARGEST) or viewport
    return _Wanted(media_type, window, sides, *_whole_numbers(request, "quality", 1, 100) or (90,))


def _whole_numbers(request: Request, name: str, count: int, most: int) -> tuple[int, ...]:
    if name not in request.query_params:
        return ()
    words = request.query_params[name].split(",")
    values = tuple(int(word) if re.fullmatch(r"[0-9]{1,6}", word) else 0 for word in words)
    if len(values) != count or not 1 <= min(values) <= max(values) <= most:
        what = "a width and a height" if count == 2 else "a number"
        raise Problem(400, f"Give {what} from 1 to {most}.", name)
    return values


def _grey(values: np.ndarray, window: Window) -> np.ndarray:
    """From 0 to 1, by the functions of PS3.3, C.11.2.1."""
    centre, width, function = window
    with np.errstate(over="ignore"):
        if function == "sigmoid":
            return np.asarray(0.5 + 0.5 * np.tanh(2 * (values - centre) / width))
        # `linear` is defined for whole numbers, and not for a window of values in 1/mm.
        if function == "linear" and width > 1:
            centre, width = centre - 0.5, width - 1
        return np.asarray(np.clip((values - centre) / width + 0.5, 0, 1))


def _render(item: Item, frame: int, wanted: _Wanted) -> bytes:
    header, stored, inverted = contents.grey_frame(item, frame)
    slope = number(header, "RescaleSlope", 1) or 1
    values = stored.astype(float) * slope + number(header, "RescaleIntercept", 0)
    centres, widths = (numbers(text(header, f"Window{part}")) for part in ("Center", "Width"))
    low, high = values.min(), values.max()
    window = (low + high) / 2, (high - low) or 1, "linear-exact"
    if centres and widths and widths[0] > 0:
        window = centres[0], widths[0], "linear"
    grey = _grey(values, wanted.window or window)
    picture = Image.fromarray(np.rint(255 * (1 - grey if inverted else grey)).astype(np.uint8))
    if wanted.viewport:
        scale = min(most / side for most, side in zip(wanted.viewport, picture.size, strict=True))
        width, height = (max(1, round(side * scale)) for side in picture.size)
        picture = picture.resize((width, height), Image.Resampling.BILINEAR)
    buffer = io.BytesIO()
    picture.save(buffer, wanted.media_type.removeprefix("image/"), quality=wanted.quality)
    return buffer.getvalue()


async def retrieve_rendered(request: Request, caller: Caller, service: Backend) -> Response:
    """One grey-scale image as a picture; for a study or a series, one from its middle.

    It takes `window=centre,width,linear`, `viewport=width,height` and `quality`.
    """
    items, wanted = await find(request, caller, service), _wanted(request)
    if not re.fullmatch(r"[0-9]{1,6}", frame := request.path_params.get("frames", "1")):
        raise Problem(400, "Name one frame by its number.", "frames")
    images = [item for item in items if "Rows" in item[1].attributes] or items
    images.sort(key=lambda item: int(item[1].attributes.get("InstanceNumber", 0)))
    picture = await isolated("view", _render, images[len(images) // 2], int(frame), wanted)
    return Response(picture, media_type=wanted.media_type)


def _add_routes() -> None:
    binary = {"schema": {"type": "string", "format": "binary"}}
    found = {"200": {"description": "The picture.", "content": dict.fromkeys(MEDIA_TYPES, binary)}}
    paths = {noun: common.path_of(depth) for depth, noun in enumerate(common.PARAMETERS, 1)}
    paths["frame"] = f"{paths['instance']}/frames/{{frames}}"
    routes = [(noun, "thumbnail") for noun in paths]
    for noun, kind in [*routes, ("instance", "rendered"), ("frame", "rendered")]:
        options = common.route_options(path := f"{paths[noun]}/{kind}", 400, 404, 406, 422, **found)
        router.get(path, name=f"retrieve_{noun}_{kind}", response_class=Response, **options)(
            retrieve_rendered
        )


_add_routes()
