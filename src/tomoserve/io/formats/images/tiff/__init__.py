"""TIFF: one image, a file of many pages, or a series of numbered files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.data import Scan, Stack, Volume
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.formats.images.tiff.pages import Contents, contents
from tomoserve.io.formats.numbered import check_alike, read_numbered
from tomoserve.io.limits import ReadLimits
from tomoserve.io.metadata import labels
from tomoserve.io.metadata.placement import losses
from tomoserve.io.metadata.units import millimetres
from tomoserve.io.stacks import Arranged, Frames, LazyStack, as_slice, blocks
from tomoserve.io.upload.files import File, Upload

_LABELS = "tomoserve"
# Classic TIFF counts in 32 bits, and its headers need some of that.
_BIG_BYTES = (1 << 32) - (1 << 26)


def recognises(file: File) -> bool:
    return file.head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    limits = upload.limits
    keys: dict[int, Any] = {}
    return read_numbered(
        files, limits, lambda file: _read_file(file, contents(file, limits, keys), limits)
    )


class _Phases(LazyStack):
    """Pages as `[phase, slice, y, x]`."""

    def __init__(self, name: str, pages: Stack, phases: int) -> None:
        super().__init__(name, (phases, pages.shape[0] // phases, *pages.shape[1:]), pages.dtype)
        self._pages = pages

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        _, slices, *image = map(as_slice, ranges)
        starts = (phase * self.shape[1] for phase in ranges[0])
        parts = (slice(at + slices.start, at + slices.stop, slices.step) for at in starts)
        return np.stack([self._pages[part, *image] for part in parts])


def _read_file(file: File, held: Contents, limits: ReadLimits) -> Candidate:
    first, source = held.pages[0], file.source()
    (height, width), dtype = first.layout
    for number, page in enumerate(held.pages):
        check_alike(f"Page {number + 1} of {file.name}", page.layout, first.layout)
    shape = [int(size) for size in held.shaped.get("shape", ())][:8]
    count = len(held.pages)
    stack: Stack
    # Beyond 4 GB, ImageJ writes one header and lets the other images follow the first.
    if count == 1 and first.raw and (held.imagej or held.shaped.get("truncated")):
        count = max(1, int(held.imagej.get("images", math.prod(shape) // (height * width))))
    limits.check_array(file.name, (count, height, width), dtype.itemsize)
    starts = [page.offsets[0] for page in held.pages]
    if (
        all(page.raw for page in held.pages)
        and (np.diff(starts) == height * width * dtype.itemsize).all()
    ):
        stack = first.raw_stack(file.name, source, count)
    else:
        shape3 = (count, height, width)
        stack = Frames(
            file.name, shape3, dtype, lambda n, at: held.pages[n].read(file.name, source, at)
        )
    if math.prod(shape) != math.prod(stack.shape):
        frames, slices = (int(held.imagej.get(name, 1)) for name in ("frames", "slices"))
        shape = [frames, slices, height, width] if 1 < frames < count == frames * slices else []
    if len(shape) == 4 and shape[2:] == [height, width]:
        stack = _Phases(file.name, stack, shape[0])
    elif count == 1 and shape != [1, height, width]:
        stack = Arranged(stack, (1, 2))
    if _LABELS in held.shaped:
        return labels.unless_bare(labels.label(held.shaped[_LABELS], file.name, stack, "tiff"))
    return Candidate(file=file.name, stack=stack, format="tiff", as_volume=_spacing(held))


def _spacing(held: Contents) -> dict[str, Any]:
    """The voxel size that ImageJ was told."""
    unit = str(held.imagej.get("unit", ""))
    x, y = (millimetres(1 / count, unit) if count else None for count in held.pixels_per_unit)
    z = millimetres(float(held.imagej.get("spacing", 1.0)), unit)
    return {"spacing_mm": (z, y, x)} if x and y and z else {}


def write(data: Scan | Volume, path: Path) -> list[str]:
    """One page a slice, described both for tifffile and for ImageJ."""
    import tifffile

    stack = labels.stack_of(data)
    shape, dtype = tuple(map(int, stack.shape)), np.dtype(stack.dtype).newbyteorder("<")
    imagej = {"ImageJ": "1.11a", "images": math.prod(shape[:-2]), "slices": shape[-3]}
    options: dict[str, Any] = {}
    if len(shape) == 4:
        imagej |= {"frames": shape[0], "hyperstack": "true"}
    if isinstance(data, Volume) and data.spacing_mm:
        imagej |= {"unit": "mm", "spacing": float(data.spacing_mm[0])}
        options = {"resolution": (1 / data.spacing_mm[2], 1 / data.spacing_mm[1])}
    tifffile.imwrite(
        path,
        (frame.tobytes() for _, block in blocks(stack) for frame in block),
        shape=shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=math.prod(shape) * dtype.itemsize > _BIG_BYTES,
        photometric="minisblack",
        rowsperstrip=shape[-2],
        resolutionunit="none",
        description="".join(f"{name}={value}\n" for name, value in imagej.items()),
        metadata={_LABELS: labels.dump(data)},
        **options,
    )
    if isinstance(data, Scan):
        data = replace(data, geometry={})
    return losses(data, "TIFF")
