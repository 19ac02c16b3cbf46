"""The contents of gzip files."""

import struct
import zlib
from functools import partial

from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.byte_ranges import BEST_RATIO, GZIP, Inflated, Window, read_bytes
from tomoserve.io.upload.files import File

# NIfTI, NRRD and MetaImage are absent, since their headers say how much is packed.
_PACKED_IMAGES = tuple(f".{suffix}.gz" for suffix in ("edf", "fit", "fits", "fts", "mrc"))
# Only a larger file may hold more than its trailer can count.
_COUNTED_BYTES = 64 << 20
_STEP_BYTES = 1 << 20


def inner_head(file: File, count: int) -> bytes:
    """The first `count` bytes of a file once unpacked; a plain file's own."""
    if not file.head.startswith(b"\x1f\x8b"):
        return file.head[:count]
    try:
        return zlib.decompressobj(GZIP).decompress(file.head, count)
    except zlib.error:
        return b""


def inflated(file: File, offset: int, size: int) -> Inflated:
    """The gzip stream from `offset` to the file's end, of which a header declared `size` bytes."""
    packed = Window(file.source(), offset, max(0, file.size - offset))
    if size > BEST_RATIO * packed.size:
        raise truncated(file.name)
    source = Inflated(packed, GZIP, size)
    # A whole gzip file ends with its length. Only where that differs is it read through.
    if _trailer(file) != size % (1 << 32) and (
        not read_bytes(source, size - 1, 1) or not source.ended()
    ):
        raise truncated(file.name)
    return source


def is_packed_image(file: File) -> bool:
    return file.name.lower().endswith(_PACKED_IMAGES) and file.head.startswith(b"\x1f\x8b")


def unpacked(file: File, limits: ReadLimits) -> File:
    """The file inside, named without `.gz`."""
    size = _trailer(file)
    # Hardly anything grows by packing, so a smaller count is that of the last of several streams.
    if file.size > _COUNTED_BYTES or not 0.9 * file.size - 512 < size <= BEST_RATIO * file.size:
        size = _measured(file, limits)
    return File(file.name[:-3], size, partial(Inflated, file.source(), GZIP, size))


def _measured(file: File, limits: ReadLimits) -> int:
    source, size = Inflated(file.source(), GZIP, BEST_RATIO * file.size), 0
    while count := len(read_bytes(source, size, _STEP_BYTES)):
        limits.check_bytes(file.name, size := size + count)
    if not source.ended():
        raise truncated(file.name)
    return size


def _trailer(file: File) -> int:
    return int(struct.unpack("<I", read_bytes(file.source(), max(0, file.size - 4), 4))[0])
