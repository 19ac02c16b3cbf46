"""Numbered files of one image each as one stack, in any format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.numbering import Series, series_of
from tomoserve.io.errors import reading
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import Frames
from tomoserve.io.upload.byte_ranges import OnDemand
from tomoserve.io.upload.files import File

Opener = Callable[[File], Candidate]
"""Reads the headers of one file."""
_LONG_SERIES = 8


def read_numbered(files: Sequence[File], limits: ReadLimits, open_file: Opener) -> list[Candidate]:
    """One array for each series of single images, and one for each other file."""
    return [one for series in series_of(files) for one in read_series(series, limits, open_file)]


def read_series(
    series: Series, limits: ReadLimits, open_file: Opener, *, keep_headers: bool = True
) -> list[Candidate]:
    """The series as one array; or its files apart, where the first holds more than an image.

    Without `keep_headers` a file is opened for each read, as suits one that holds a decompressor.
    """

    def opened(file: File) -> Candidate:
        with reading(file.name):
            return open_file(file)

    first = opened(series.files[0])
    if len(series.files) == 1 or not _is_image(first.stack):
        return [first, *map(opened, series.files[1:])]
    images: dict[int, tuple[Stack, OnDemand | None]] = {}

    def image_of(number: int) -> tuple[Stack, OnDemand | None]:
        if number in images:
            return images[number]
        file = series.files[number]
        # A member of an archive would otherwise keep its decompressor for good.
        packed = None if file.path else OnDemand(file.source, file.size)
        image = opened(replace(file, source=lambda: packed) if packed else file).stack
        if not _is_image(image):
            raise InputError(f"{file.name} has several pages, unlike the others of its series.")
        check_alike(file.name, _layout(image), _layout(first.stack))
        if packed:
            packed.rest()
        if keep_headers:
            images[number] = image, packed
        return image, packed

    def frame(number: int, index: tuple[slice, ...]) -> np.ndarray:
        image, packed = image_of(number)
        pixels = image[..., *index]
        if packed:
            packed.rest()
        return pixels

    size, dtype = _layout(first.stack)
    limits.check_array(series.name, shape := (len(series.files), *size), dtype.itemsize)
    # A file as long as the first is sound enough to be checked only when it is read.
    for number, file in sorted(enumerate(series.files), key=lambda pair: pair[1].position):
        if file.size != series.files[0].size:
            image_of(number)
    # What one file says of its kind and place is not true of the stack.
    found = Candidate(
        file=series.name,
        stack=Frames(series.name, shape, dtype, frame, [file.position for file in series.files]),
        format=first.format,
        as_scan={} if first.kind else first.as_scan,
        as_volume={
            name: v for name, v in first.as_volume.items() if name in ("spacing_mm", "unit")
        },
        named_angles=series.angles_deg,
        notes=(*first.notes, *series.notes),
    )
    return [found]


def with_series(
    arrays: Mapping[File, Candidate], limits: ReadLimits, open_file: Opener
) -> list[Candidate]:
    """The arrays of a format that mostly holds whole scans, and the long series among them.

    A few numbered files are more likely separate scans. Each of a series can still be named.
    """
    images = {file: one for file, one in arrays.items() if not one.key and _is_image(one.stack)}
    found, stacks = dict(arrays), []
    for series in series_of(list(images)):
        layouts = {_layout(images[file].stack) for file in series.files}
        if len(series.files) >= _LONG_SERIES and len(layouts) == 1:
            stacks += read_series(series, limits, open_file, keep_headers=False)
            found |= {file: replace(images[file], aside=True) for file in series.files}
    return [*stacks, *found.values()]


def join_images(file: File, images: Sequence[Stack], limits: ReadLimits) -> Stack:
    """The images of one file as a stack; a single one as it is."""
    if len(images) == 1:
        return images[0]
    shape, dtype = (len(images), *images[0].shape), np.result_type(*{one.dtype for one in images})
    limits.check_array(file.name, shape, dtype.itemsize)
    return Frames(file.name, shape, dtype, lambda number, index: images[number][index])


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
