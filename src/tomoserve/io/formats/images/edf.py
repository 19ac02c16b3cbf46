"""The ESRF data format: each image follows a text header in braces.

The header is read here, since FabIO loads an image whole and opens the files that it names.
"""

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import truncated
from tomoserve.io.formats.numbered import check_alike, join_images, read_numbered
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import RawStack, Scaled
from tomoserve.io.upload.byte_ranges import ByteRange, read_bytes
from tomoserve.io.upload.files import File, Upload

_START = re.compile(
    rb"\s*\{[^\0}\"]*?\b(HeaderID|EDF_\w+|ByteOrder|DataType|Dim_1) *=", re.IGNORECASE
)
_END = re.compile(rb"\}\r?\n")
_WIDTHS = {"byte": 1, "short": 2, "shortinteger": 2, "integer": 4, "long": 4, "longinteger": 4}
_WIDTHS |= {str(8 * size): size for size in (1, 2, 4, 8)}
_TYPES = {
    **{f"signed{name}": f"i{size}" for name, size in _WIDTHS.items()},
    **{f"unsigned{name}": f"u{size}" for name, size in _WIDTHS.items()},
    **dict.fromkeys(("float", "floatvalue", "float32", "floatieee32", "real"), "f4"),
    **dict.fromkeys(("double", "doublevalue", "floatieee64", "doubleieee64"), "f8"),
}


def recognises(file: File) -> bool:
    return bool(_START.match(file.head))


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    return read_numbered(files, upload.limits, partial(_read_file, limits=upload.limits))


def _read_file(file: File, limits: ReadLimits) -> Candidate:
    source, at, blocks = file.source(), 0, 0
    general: dict[str, str] = {}
    images: list[Stack] = []
    while read_bytes(source, at, 16).lstrip().startswith(b"{"):
        limits.check_count(file.name, blocks := blocks + 1, "images")
        own, at = _header(file.name, source, at)
        # A first header without an image holds what the others leave out.
        if blocks == 1 and ("dim_1" not in own or "edf_datablocks" in own):
            general = own
            continue
        image, length = _image(file.name, source, at, general | own, limits)
        at += length
        # An image's errors and memory dumps are blocks too.
        if own.get("edf_datablockid", "psd").lower().endswith("psd"):
            images.append(image)
            layouts = ((one.shape, one.dtype) for one in (image, images[0]))
            check_alike(f"Image {len(images)} of {file.name}", *layouts)
    if not images:
        raise truncated(file.name)
    return Candidate(file=file.name, stack=join_images(file, images, limits), format="edf")


def _header(name: str, source: ByteRange, start: int) -> tuple[dict[str, str], int]:
    """The values by lower-case keyword, and where the data starts."""
    for length in (1 << 10, 1 << 13, 1 << 16, 1 << 19):
        if end := _END.search(text := read_bytes(source, start, length)):
            lines = re.split(r"[;\n{]", text[: end.start()].decode("latin-1"))
            pairs = (line.partition("=") for line in lines if "=" in line)
            return {
                key.strip().lower(): value.strip() for key, _, value in pairs
            }, start + end.end()
    raise truncated(name)


def _image(
    name: str, source: ByteRange, at: int, fields: dict[str, str], limits: ReadLimits
) -> tuple[Stack, int]:
    """The image at `at`, and the length of its block."""
    if "edf_binaryfilename" in fields:
        raise InputError(f"{name} keeps its data in another file. Save it as one EDF file.")
    if not fields.get("compression", "no").lower().startswith(("no", "uncompressed")):
        raise InputError(
            f"{name} is compressed inside. Save it without compression, or as .edf.gz."
        )
    shape = [int(fields[key]) for key in ("dim_3", "dim_2", "dim_1") if key in fields]
    length = int(fields.get("edf_binarysize", fields.get("size", 0)))
    stated = fields.get("datatype", "float").lower()
    # Some writers mean C's `long`, which has 64 bits on Linux.
    wide = stated.endswith("long") and length == 8 * math.prod(shape)
    order = "<" if fields.get("byteorder", "").lower() == "lowbytefirst" else ">"
    dtype = np.dtype(order + _TYPES[stated.replace("long", "64") if wide else stated])
    if "byteorder" not in fields and dtype.itemsize > 1:
        raise InputError(f"{name} does not state its ByteOrder. Export it again.")
    limits.check_array(name, shape, dtype.itemsize)
    size = math.prod(shape) * dtype.itemsize
    if 0 < length < size:
        raise truncated(name)
    image, offset = (
        RawStack(name, source, at, shape, dtype),
        float(fields.get("datavalueoffset", 0)),
    )
    return Scaled(image, 1, offset) if offset else image, max(length, size)
