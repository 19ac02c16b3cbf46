"""One DICOM file: its header, and where its pixels are."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from pydicom import Dataset, uid
from pydicom.filereader import read_dataset

from tomoserve.errors import LimitError
from tomoserve.io.dicom.sniff import PREAMBLE
from tomoserve.io.dicom.values import number, text
from tomoserve.io.errors import reading
from tomoserve.io.upload.files import File

MAX_INFLATED_BYTES = 1 << 30
_PIXEL_DATA = 0x7FE00010
_ITEM, _END_OF_ITEMS, _UNDEFINED = 0xE000, 0xE0DD, 0xFFFFFFFF
Span = tuple[int, int]
"""Offset and length, in bytes."""


@dataclass(frozen=True, eq=False)
class Instance:
    """A file's header. `frames` holds the spans of each frame's pixels, and is empty for a file
    that is no image; in a deflated file they count from the start of the inflated data set."""

    path: Path | File
    header: Dataset
    syntax: uid.UID
    frames: list[list[Span]]
    encapsulated: bool
    start: int

    @property
    def shape(self) -> tuple[int, int]:
        return int(number(self.header, "Rows", 0)), int(number(self.header, "Columns", 0))

    @contextmanager
    def frame_reader(self) -> Iterator[BinaryIO]:
        """The open file, to pass to `frame` for any number of frames."""
        with self.path.open("rb") as file:
            file.seek(self.start)
            yield _inflate(file) if self.syntax == uid.DeflatedExplicitVRLittleEndian else file

    def frame(self, file: BinaryIO, index: int) -> bytes:
        """The bytes of one frame, as stored."""
        pieces = []
        for offset, length in self.frames[index]:
            file.seek(offset)
            pieces.append(file.read(length))
        return b"".join(pieces)


def open_instance(path: Path | File) -> Instance:
    """Parse everything before the pixels, and check that all of those are there."""
    with reading(path.name), path.open("rb") as stored:
        file: BinaryIO = stored
        if file.read(PREAMBLE + 4)[PREAMBLE:] != b"DICM":
            file.seek(0)
        meta = Dataset()
        if _peek(file, 2) == b"\x02\x00":
            meta = read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2)
        syntax, start = uid.UID(text(meta, "TransferSyntaxUID"), validation_mode=0), file.tell()
        if syntax == uid.DeflatedExplicitVRLittleEndian:
            file = _inflate(file)
        # The data set is believed rather than its label: mislabelled files are common.
        first = _peek(file, 6)
        implicit = not (first[4:6].isalpha() and first[4:6].isupper())
        little = syntax != uid.ExplicitVRBigEndian
        if not syntax or syntax in (uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian):
            syntax = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        header = read_dataset(file, implicit, little, stop_when=_at_pixels)
        frames, encapsulated = _find_frames(file, header, implicit, little)
        classes = text(header, "SOPClassUID"), text(meta, "MediaStorageSOPClassUID")
        is_image = any("Image Storage" in uid.UID(kind, 0).name for kind in classes)
        if not frames and (is_image or not header or not any(classes)):
            raise EOFError
        return Instance(path, header, syntax, frames, encapsulated, start)


def _peek(file: BinaryIO, count: int) -> bytes:
    ahead = file.read(count)
    file.seek(-len(ahead), io.SEEK_CUR)
    return ahead


def _at_pixels(tag: int, vr: str | None, length: int) -> bool:
    return int.__ge__(tag, _PIXEL_DATA)  # a tag's own comparison costs a fifth of the parsing


def _inflate(file: BinaryIO) -> BinaryIO:
    inflater, inflated = zlib.decompressobj(-zlib.MAX_WBITS), io.BytesIO()
    while not inflater.eof:
        if not (chunk := file.read(1 << 16)):
            raise EOFError
        inflated.write(inflater.decompress(chunk))
        if inflated.tell() > MAX_INFLATED_BYTES:
            raise LimitError(
                "A deflated DICOM file unpacks to more than 1 GiB. Send it in another transfer "
                "syntax."
            )
    inflated.seek(0)
    return inflated


def _find_frames(
    file: BinaryIO, header: Dataset, implicit: bool, little: bool
) -> tuple[list[list[Span]], bool]:
    order, size = "<" if little else ">", 8 if implicit else 12
    element = file.read(size)
    if len(element) < 4 or struct.unpack_from(f"{order}HH", element) != (0x7FE0, 0x0010):
        return [], False
    (length,) = struct.unpack_from(f"{order}I", element, size - 4)
    start, end = file.tell(), file.seek(0, io.SEEK_END)
    count = max(1, int(number(header, "NumberOfFrames", 1)))
    if length == _UNDEFINED:
        file.seek(start)
        return _group_fragments(file, end, count), True
    bits = number(header, "SamplesPerPixel", 1)
    for keyword in ("Rows", "Columns", "BitsAllocated"):
        bits *= number(header, keyword, 0)
    if text(header, "PhotometricInterpretation") == "YBR_FULL_422":
        bits = bits * 2 // 3
    frame = int(bits) // 8
    if frame < 1 or count * frame > length or start + length > end:
        raise EOFError
    if count > 100_000:
        raise LimitError("A DICOM file declares more than 100,000 frames. Split the series.")
    return [[(start + k * frame, frame)] for k in range(count)], False


def _group_fragments(file: BinaryIO, end: int, count: int) -> list[list[Span]]:
    items: list[Span] = []
    while True:
        group, element, length = struct.unpack("<HHI", file.read(8))
        if (group, element) == (0xFFFE, _END_OF_ITEMS):
            break
        if (group, element) != (0xFFFE, _ITEM) or file.tell() + length > end:
            raise EOFError
        items.append((file.tell(), length))
        file.seek(length, io.SEEK_CUR)
    fragments = items[1:]  # the first item is the offset table, which is often empty
    if len(fragments) < count:
        raise EOFError
    if count == 1:
        return [fragments]
    if count == len(fragments):
        return [[fragment] for fragment in fragments]
    frames: list[list[Span]] = []
    for fragment in fragments:
        file.seek(fragment[0])
        if not frames or file.read(3) in (b"\xff\xd8\xff", b"\xff\x4f\xff"):
            frames.append([])
        frames[-1].append(fragment)
    if len(frames) != count:
        raise EOFError
    return frames
