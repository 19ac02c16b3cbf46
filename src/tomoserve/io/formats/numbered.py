"""Numbered files of one image each as one stack, in any format."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.numbering import Series, series_of
from tomoserve.io.errors import reading
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import Frames
from tomoserve.io.upload.files import File

Opener = Callable[[File], Candidate]
"""Reads the headers of one file."""


def read_numbered(files: Sequence[File], limits: ReadLimits, open_file: Opener) -> list[Candidate]:
    """One array for each series of single images, and one for each other file."""
    return [one for series in series_of(files) for one in read_series(series, limits, open_file)]


def read_series(series: Series, limits: ReadLimits, open_file: Opener) -> list[Candidate]:
    """The series as one array; or its files apart, where the first holds more than an image."""

    def opened(file: File) -> Candidate:
        with reading(file.name):
            return open_file(file)

    first = opened(series.files[0])
    if len(series.files) == 1 or not _is_image(first.stack):
        return [first, *map(opened, series.files[1:])]
    images = {0: first.stack}

    def image_of(number: int) -> Stack:
        if number not in images:
            image = opened(file := series.files[number]).stack
            if not _is_image(image):
                raise InputError(f"{file.name} has several pages, unlike the others of its series.")
            check_alike(file.name, _layout(image), _layout(first.stack))
            images[number] = image
        return images[number]

    def frame(number: int, index: tuple[slice, ...]) -> np.ndarray:
        return image_of(number)[..., *index]

    size, dtype = _layout(first.stack)
    limits.check_array(series.name, shape := (len(series.files), *size), dtype.itemsize)
    # A file as long as the first is sound enough to be checked only when it is read.
    for number, file in enumerate(series.files):
        if file.size != series.files[0].size:
            image_of(number)
    stack = Frames(series.name, shape, dtype, frame)
    # What one file says of its kind and place is not true of the stack.
    spacing = {name: value for name, value in first.as_volume.items() if name == "spacing_mm"}
    alone = {"kind": None, "likely": None, "as_scan": {}, "as_volume": spacing}
    return [replace(first, file=series.name, stack=stack, notes=series.notes, **alone)]  # type: ignore[arg-type]


def check_alike(name: str, layout: tuple[object, object], first: tuple[object, object]) -> None:
    """Refuse an image whose size or type is not that of the first."""
    if layout != first:
        raise InputError(
            f"{name} holds {layout[0]} pixels of {layout[1]}, where the first image has "
            f"{first[0]} of {first[1]}. Remove it, or make all images alike."
        )


def _is_image(stack: Stack) -> bool:
    return len(stack.shape) >= 2 and all(size == 1 for size in stack.shape[:-2])


def _layout(image: Stack) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    return tuple(image.shape[-2:]), image.dtype
