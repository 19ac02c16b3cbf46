"""Single planes of a volume or a scan, for viewers. Runs in a helper process."""

import json
import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tomoserve import io
from tomoserve.data import Kind, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.metadata.labels import stack_of
from tomoserve_api.transfer.captions import describe_images

Plane = Literal["axial", "coronal", "sagittal"]
_AXES: dict[Plane, int] = {"axial": 0, "coronal": 1, "sagittal": 2}
_MOST_PIXELS = 1 << 26
_PREVIEW_SIDE = 1024
# A plane across the slices costs a pass over the whole file, so its neighbours are kept with it.
_BAND_BYTES = 16 << 20
_IDLE_S = 120


@dataclass(frozen=True)
class ViewedData:
    """A file or folder that never changes, and how to read it."""

    path: Path
    limits: io.ReadLimits
    kind: Kind | None = None
    array: str | None = None
    axis_order: str | None = None
    series: str | None = None
    raw: str | None = None
    """As JSON."""
    version: str = ""
    """Tells apart what has lain at the same path in a peer's folder."""


@lru_cache(maxsize=4)
def _open(source: ViewedData) -> Scan | Volume:
    choices: dict[str, Any] = vars(source) | {"raw": json.loads(source.raw or "null")}
    del choices["version"]
    data = io.read(**choices)
    if not isinstance(data, Scan | Volume):
        raise InputError(f"A {type(data).__name__.lower()} has no slices to show.")
    return data


@lru_cache(maxsize=4)
def _band(
    source: ViewedData, phase: tuple[int, ...], axis: int, start: int, stop: int
) -> np.ndarray:
    index = (*phase, *[slice(None)] * axis, slice(start, stop))
    return np.asarray(stack_of(_open(source))[index], "<f4")


_timers: list[threading.Timer] = []


def _forget_when_idle() -> None:
    """What is cached must not long outlive a dataset that is deleted."""

    def forget() -> None:
        _open.cache_clear()
        _band.cache_clear()

    if _timers:
        _timers.pop().cancel()
    _timers.append(threading.Timer(_IDLE_S, forget))
    _timers[0].daemon = True
    _timers[0].start()


def _cut(
    source: ViewedData, plane: Plane, index: int | None, phase: int
) -> tuple[np.ndarray, dict[str, Any]]:
    _forget_when_idle()
    data, axis = _open(source), _AXES[plane]
    *leading, depth, height, width = stack_of(data).shape
    count, phases = (depth, height, width)[axis], math.prod(leading)
    index = count // 2 if index is None else index
    for name, value, size in (("index", index, count), ("phase", phase, phases)):
        if value >= size:
            raise InputError(f"The {name} counts from 0 to {size - 1} here.", name)
    pixels = depth * height * width // count
    if pixels > _MOST_PIXELS:
        raise InputError("This plane is too large to show. Download the data instead.", "plane")
    chosen = (phase,) if leading else ()
    if axis == 0:
        image = np.asarray(stack_of(data)[*chosen, index], "<f4")
    else:
        planes = max(1, _BAND_BYTES // (4 * pixels))
        start = index - index % planes
        image = _band(source, chosen, axis, start, start + planes).take(index - start, axis)
    volume = data if isinstance(data, Volume) else None
    padding = volume.padding if volume else None
    spacing = volume.spacing_mm if volume else None
    facts = {
        "shape": image.shape,
        "spacing_mm": spacing and [step for at, step in enumerate(spacing) if at != axis],
        "unit": volume.unit if volume else None,
        "index": index,
        "count": count,
        "phases": phases,
        "window": io.png.auto_window(image, padding),
        "padding": padding,
    }
    return (image[::-1] if axis and volume else image), facts


def raw_slice(source: ViewedData, plane: Plane, index: int | None, phase: int) -> tuple[bytes, str]:
    """Little-endian float32 with the top row first, and JSON that says what it is."""
    image, facts = _cut(source, plane, index, phase)
    return image.tobytes(), json.dumps(facts)


def caption(source: ViewedData) -> dict[str, Any]:
    """The fields of a `Caption`."""
    _forget_when_idle()
    data = _open(source)
    return describe_images(data) if isinstance(data, Volume) else {}


def preview(source: ViewedData) -> bytes:
    """A PNG of the middle slice or view; where that is a mere strip, of the middle row."""
    *_, depth, height, width = stack_of(_open(source)).shape
    plane: Plane = "coronal" if height * 8 < min(depth, width) or height == 1 else "axial"
    image, facts = _cut(source, plane, None, 0)
    step = math.ceil(max(image.shape) / _PREVIEW_SIDE)
    return io.png.png(image[::step, ::step], facts["window"])
