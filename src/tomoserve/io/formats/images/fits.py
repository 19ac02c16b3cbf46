"""FITS images, as neutron and astronomy cameras write them. Rows are taken as they are stored.

The few cards that matter are read here, since astropy would add 50 MB to every install.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import truncated
from tomoserve.io.formats.numbered import join_images, read_numbered
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import Converted, RawStack, Scaled
from tomoserve.io.upload.byte_ranges import ByteRange, read_bytes
from tomoserve.io.upload.files import File, Upload

_BLOCK, _CARD = 2880, 80
_LONGEST_HEADER = 400 * _BLOCK
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def recognises(file: File) -> bool:
    return file.head.startswith(b"SIMPLE  =")


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    return read_numbered(files, upload.limits, partial(_read_file, limits=upload.limits))


def _read_file(file: File, limits: ReadLimits) -> Candidate:
    """The first image, with the extensions that are further frames of it."""
    if not (images := list(_images(file, limits))):
        raise InputError(f"{file.name} is a FITS file without an image.")
    name, first = images[0]
    frames = [first] + [
        image
        for other, image in images[1:]
        if len(first.shape) == 2 and (other, image.shape) == (name, first.shape)
    ]
    left = len(images) - len(frames)
    notes = (f"Read the first image of {file.name}; passed over {left} more.",) if left else ()
    return Candidate(
        file=file.name, stack=join_images(file, frames, limits), format="fits", notes=notes
    )


def _images(file: File, limits: ReadLimits) -> Iterator[tuple[str, Stack]]:
    source, at, units = file.source(), 0, 0
    while not at or read_bytes(source, at, 9) == b"XTENSION=":
        limits.check_count(file.name, units := units + 1, "images")
        cards, at = _header(file.name, source, at)
        if cards.get("ZIMAGE") == "T":
            raise InputError(f"{file.name} is tile-compressed. Unpack it with funpack.")
        shape = [int(cards[f"NAXIS{axis}"]) for axis in range(int(cards["NAXIS"]), 0, -1)]
        dtype, extra = np.dtype(_TYPES[int(cards["BITPIX"])]), int(cards.get("PCOUNT", 0))
        limits.check_array(file.name, shape, dtype.itemsize)
        count = math.prod(shape) if shape else 0
        if count and cards.get("XTENSION", "IMAGE") == "IMAGE":
            stored = RawStack(file.name, source, at, shape, dtype)
            yield cards.get("EXTNAME", ""), _physical(stored, cards)
        end = at + (count + max(0, extra)) * dtype.itemsize
        at = -(-end // _BLOCK) * _BLOCK
        # Some cameras leave out the last padding, but none a part of it.
        if end != file.size < at:
            raise truncated(file.name)


def _header(name: str, source: ByteRange, start: int) -> tuple[dict[str, str], int]:
    """The values by keyword, and where the data starts."""
    cards: dict[str, str] = {}
    for at in range(start, start + _LONGEST_HEADER, _BLOCK):
        if len(block := read_bytes(source, at, _BLOCK).decode("latin-1")) < _BLOCK:
            break
        for card in (block[first : first + _CARD] for first in range(0, _BLOCK, _CARD)):
            if (keyword := card[:8].rstrip(" \0")) == "END":
                return cards, at + _BLOCK
            if card[8] == "=":
                cards.setdefault(keyword, card[9:].partition("/")[0].strip(" '"))
    raise truncated(name)


def _physical(stored: Stack, cards: dict[str, str]) -> Stack:
    """`BSCALE * stored + BZERO`, and NaN for `BLANK`."""
    scale, zero = (
        float(cards.get(keyword, default).upper().replace("D", "E"))
        for keyword, default in (("BSCALE", "1"), ("BZERO", "0"))
    )
    kind, size = stored.dtype.kind, stored.dtype.itemsize
    if "BLANK" in cards and kind != "f":
        blank = int(cards["BLANK"])
        return Converted(
            stored, np.float32, lambda v: np.where(v == blank, np.nan, v * scale + zero)
        )
    if (scale, zero, kind) == (1, 1 << 8 * size - 1, "i"):  # how FITS holds unsigned integers
        return Converted(stored, f"u{size}", lambda v: v.view(f"u{size}") ^ int(zero))
    return stored if (scale, zero) == (1, 0) else Scaled(stored, scale, zero)
