"""Bytes that are read by offset: a file, a part of one, or a compressed stream.

No source keeps a file open or maps one, so that a folder of thousands of files costs no
descriptors, and streaming a large result adds nothing to a process's resident memory.
"""

import bisect
import io
import os
import threading
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Protocol

GZIP, ZLIB, DEFLATE = 31, 15, -15
# Deflate cannot shrink data further than this, so a header that claims more is wrong.
BEST_RATIO = 1032
_INPUT_BYTES = 1 << 16
_OUTPUT_BYTES = 1 << 20
_MARK_BYTES, _MOST_MARKS = 1 << 20, 256


class ByteRange(Protocol):
    """`size` bytes, readable from several threads at once."""

    @property
    def size(self) -> int: ...

    def read_into(self, offset: int, buffer: memoryview) -> int:
        """Fill `buffer` from `offset`, and return how many bytes there were."""


def read_bytes(source: ByteRange, offset: int, count: int) -> bytes:
    """Up to `count` bytes from `offset`."""
    buffer = memoryview(bytearray(max(0, min(count, source.size - offset))))
    return bytes(buffer[: source.read_into(offset, buffer)])


@dataclass(frozen=True)
class Disk:
    """A file."""

    path: Path
    size: int

    def read_into(self, offset: int, buffer: memoryview) -> int:
        descriptor, done = os.open(self.path, os.O_RDONLY), 0
        try:
            while done < len(buffer) and (
                count := os.preadv(descriptor, [buffer[done:]], offset + done)
            ):
                done += count
        finally:
            os.close(descriptor)
        return done


@dataclass(frozen=True)
class Window:
    """A part of another source. `crc` is checked whenever the part is read whole."""

    source: ByteRange
    start: int
    size: int
    crc: int | None = None

    def read_into(self, offset: int, buffer: memoryview) -> int:
        buffer = buffer[: max(0, self.size - offset)]
        count = self.source.read_into(self.start + offset, buffer)
        if count == self.size and self.crc is not None and zlib.crc32(buffer) != self.crc:
            raise zlib.error("wrong checksum")
        return count


@dataclass
class _Place:
    """A decompressor, with how far it has come."""

    engine: Any
    taken: int = 0
    given: int = 0
    crc: int = 0
    pending: bytes = b""

    def copy(self) -> "_Place":
        taken = self.taken - len(self.pending)
        return replace(self, engine=self.engine.copy(), taken=taken, pending=b"")


class Inflated:
    """The first `size` bytes of a compressed stream.

    The decompressor's state is kept at intervals, so that going back does not start again.
    """

    def __init__(self, source: ByteRange, framing: int, size: int, crc: int | None = None) -> None:
        self.source, self.size = source, size
        self._mark_bytes = _MARK_BYTES
        self._held: _Place | None = None
        self._framing, self._crc = framing, crc
        self._marks: list[_Place] = []
        self._place: _Place | None = None
        self._lock = threading.Lock()

    def rest(self) -> None:
        """Free the decompressors until the next read."""
        self._place, self._held, self._marks = None, None, []

    def ended(self) -> bool:
        """Whether the last read reached the stream's checksum."""
        return self._place is not None and bool(self._place.engine.eof)

    def read_into(self, offset: int, buffer: memoryview) -> int:
        stop = min(offset + len(buffer), self.size)
        if stop <= offset:
            return 0
        with self._lock:
            place = self._seek(offset)
            while (at := place.given) < stop:
                if at < offset or not (piece := self._next(place, min(stop - at, _OUTPUT_BYTES))):
                    return max(0, at - offset)
                buffer[at - offset : at - offset + len(piece)] = piece
            if stop == self.size:
                self._verify(place)
        return stop - offset

    def hold(self, offset: int) -> None:
        """Keep the state at `offset` as well, until another is held."""
        with self._lock:
            if self._held is None or self._held.given != offset:
                self._held = self._seek(offset).copy()

    def _seek(self, offset: int) -> _Place:
        """The decompressor at `offset`, or where the stream ends before it."""
        marks = self._marks[: bisect.bisect(self._marks, offset, key=lambda mark: mark.given)]
        before = (p for p in (self._place, self._held, *marks[-1:]) if p and p.given <= offset)
        place = max(before, key=lambda place: place.given, default=None)
        if place is None or place is not self._place:
            place = place.copy() if place else _Place(zlib.decompressobj(self._framing))
        self._place = place
        while place.given < offset and self._next(place, min(offset - place.given, _OUTPUT_BYTES)):
            pass
        return place

    def _verify(self, place: _Place) -> None:
        if self._crc is None:
            self._next(place, _INPUT_BYTES)  # reaches the stream's own checksum, past any padding
        elif place.crc != self._crc:
            raise zlib.error("wrong checksum")

    def _next(self, place: _Place, most: int) -> bytes:
        while True:
            if place.engine.eof:
                place.taken -= len(place.engine.unused_data)
                # A gzip file may be several streams in a row, as parallel compressors write.
                if self._framing != GZIP or read_bytes(self.source, place.taken, 2) != b"\x1f\x8b":
                    place.taken += len(place.engine.unused_data)
                    return b""
                place.engine = zlib.decompressobj(GZIP)
            fed = place.pending
            if not fed:
                fed = read_bytes(self.source, place.taken, _INPUT_BYTES)
                place.taken += len(fed)
            piece = place.engine.decompress(fed, most)
            place.pending = b"" if place.engine.eof else place.engine.unconsumed_tail
            if piece or not fed:
                break
        place.given += len(piece)
        if self._crc is not None:
            place.crc = zlib.crc32(piece, place.crc)
        if place.given >= (self._marks[-1].given if self._marks else 0) + self._mark_bytes:
            self._marks.append(place.copy())
            if len(self._marks) > _MOST_MARKS:
                self._marks, self._mark_bytes = self._marks[::2], 2 * self._mark_bytes
        return piece


class OnDemand:
    """A source that is made when it is first read, and again after each `rest`."""

    def __init__(self, make: Callable[[], ByteRange], size: int) -> None:
        self.size, self._make = size, make
        self._source: ByteRange | None = None

    def rest(self) -> None:
        self._source = None

    def read_into(self, offset: int, buffer: memoryview) -> int:
        source = self._source = self._source or self._make()
        return source.read_into(offset, buffer)


class ByteRangeIO(io.RawIOBase):
    """A source as an unbuffered file object."""

    def __init__(self, source: ByteRange) -> None:
        self.source, self._position = source, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self.source.size)[whence]
        if position < 0:
            raise OSError("seek before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        count = self.source.read_into(self._position, memoryview(buffer).cast("B"))
        self._position += count
        return count

    def readall(self) -> bytes:
        rest = read_bytes(self.source, self._position, self.source.size)
        self._position += len(rest)
        return rest


class _Bounded(io.BufferedReader):
    """Never reserves more than the file holds, whatever length a damaged header asks for."""

    def __init__(self, raw: Any, size: int) -> None:
        super().__init__(raw)
        self._size = size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size and min(size, self._size))


def stream(source: ByteRange) -> BinaryIO:
    """`source` as a seekable file object."""
    raw = io.FileIO(os.fspath(source.path)) if isinstance(source, Disk) else ByteRangeIO(source)
    return _Bounded(raw, source.size)
