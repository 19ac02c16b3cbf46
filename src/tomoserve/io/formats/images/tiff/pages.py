"""The pages of one TIFF file, of which only the rows that are asked for get decoded."""

import json
import logging
import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomoserve.io.errors import truncated
from tomoserve.io.formats.images.pictures import grey
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import RawStack
from tomoserve.io.upload.byte_ranges import ByteRange, read_bytes
from tomoserve.io.upload.files import File

# Every fault that matters is raised here; tifffile's log would repeat it, quoting the file.
logging.getLogger("tifffile").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Page:
    """One grey image. `key` is a tifffile page with the same encoding, which lends its decoder."""

    key: Any
    offsets: np.ndarray
    counts: np.ndarray
    raw: bool

    @property
    def layout(self) -> tuple[tuple[int, int], np.dtype[Any]]:
        return (self.key.imagelength, self.key.imagewidth), self.key.dtype

    @property
    def channels(self) -> int:
        return int(self.key.shaped[-1])

    def raw_stack(self, name: str, source: ByteRange, *leading: int) -> RawStack:
        """The uncompressed pixels of this page, and of those that follow it directly."""
        shape, dtype = self.layout
        stored = dtype.newbyteorder(self.key.parent.byteorder)
        return RawStack(name, source, int(self.offsets[0]), (*leading, *shape), stored)

    def read(self, name: str, source: ByteRange, index: tuple[slice, ...]) -> np.ndarray:
        if self.raw:
            return self.raw_stack(name, source)[index]
        rows, columns = index
        band = self.decode(source, rows.start, rows.stop)
        return grey(name, band)[:: rows.step, columns]

    def decode(self, source: ByteRange, start: int, stop: int) -> np.ndarray:
        """Rows `start` to `stop` as `[row, column, channel]`."""
        key, width = self.key, self.key.imagewidth
        height, across = _segments(key)
        band = np.zeros((stop - start, width, self.channels), key.dtype)
        for at in range(start // height * across, ((stop - 1) // height + 1) * across):
            if self.counts[at]:
                packed = read_bytes(source, int(self.offsets[at]), int(self.counts[at]))
                pixels, (_, _, top, left, _), _ = key.decode(packed, at, jpegtables=key.jpegtables)
                part = pixels[0, max(0, start - top) : stop - top, : width - left]
                first = max(0, top - start)
                band[first : first + len(part), left : left + part.shape[1]] = part
        return band


def _segments(page: Any) -> tuple[int, int]:
    """The height of a strip or tile, and how many lie side by side."""
    if page.is_tiled:
        return page.tilelength, -(-page.imagewidth // page.tilewidth)
    return min(page.rowsperstrip, page.imagelength), 1


@dataclass(frozen=True)
class Contents:
    """A file's pages, and what tifffile's and ImageJ's descriptions say."""

    pages: list[Page]
    shaped: dict[str, Any]
    imagej: dict[str, Any]
    pixels_per_unit: tuple[float, float]


def contents(file: File, limits: ReadLimits, keys: dict[int, Any]) -> Contents:
    """Read the headers of `file`. `keys` lets files of one encoding share a decoder."""
    import tifffile

    # Several microscope formats would have tifffile open the other files that they name.
    # It does so for `series` alone, which must not be used.
    kinds = ("ome", "lsm", "ndpi", "scanimage", "mmstack", "ndtiff")
    plain = {f"is_{kind}": False for kind in kinds}
    with file.open() as handle, tifffile.TiffFile(handle, **plain) as tiff:  # type: ignore[arg-type]
        pages: list[Page] = []
        visited: set[int] = set()
        page: Any = None
        for page in tiff.pages:
            if page.offset in visited:
                raise ValueError("the pages form a loop")
            visited.add(page.offset)
            limits.check_count(file.name, len(visited), "pages")
            if not (page.is_reduced or page.is_mask) or not pages:
                pages += _planes(file, page, limits, keys)
                limits.check_count(file.name, len(pages), "pages")
        # tifffile stops without a word at a page that is not there.
        if page is None or _has_successor(handle, tiff.tiff, page.offset):
            raise truncated(file.name)
        first: Any = tiff.pages.first
        described = first.shaped_description or ""
        return Contents(
            pages,
            json.loads(described) if described.startswith("{") else {},
            tiff.imagej_metadata or {},
            first.resolution if tiff.is_imagej else (1.0, 1.0),
        )


def _has_successor(handle: Any, format: Any, offset: int) -> bool:
    handle.seek(offset)
    (tags,) = struct.unpack(format.tagnoformat, handle.read(format.tagnosize))
    handle.seek(offset + format.tagnosize + tags * format.tagsize)
    return bool(handle.read(format.offsetsize) != bytes(format.offsetsize))


def _planes(file: File, page: Any, limits: ReadLimits, keys: dict[int, Any]) -> list[Page]:
    """A page as grey images: several where its samples are stored apart."""
    planes, depth, height, width, channels = map(int, page.shaped)
    if page.dtype is None or depth != 1 or min(planes, height, width, channels) < 1:
        raise ValueError("not an image")
    rows, across = _segments(page)
    largest = max(height * width, math.prod(page.chunks))
    limits.check_decoded(file.name, largest * channels * page.dtype.itemsize)
    offsets, counts = (np.array(v, np.float64) for v in (page.dataoffsets, page.databytecounts))
    each = -(-height // rows) * across
    if not len(offsets) == len(counts) >= planes * each or (offsets + counts).max() > file.size:
        raise truncated(file.name)
    key = keys.setdefault(page.hash, page)
    raw = bool(page.is_final) and channels == 1
    if raw and offsets[0] + planes * height * width * page.dtype.itemsize > file.size:
        raise truncated(file.name)
    if not raw:
        _ = key.decode  # built while its file is still open
    parts = (slice(at * each, at * each + (1 if raw else each)) for at in range(planes))
    return [Page(key, offsets[p].astype(np.int64), counts[p].astype(np.int64), raw) for p in parts]
