"""Microsoft's compound files ([MS-CFB]): named streams, each a chain of sectors.

olefile can only load a stream whole, so each slab of a job would read every image in full, and it
takes quadratic time to open a large file. Here a stream is a range of bytes, read where needed.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.byte_ranges import ByteRange, Window, read_bytes
from tomoserve.io.upload.files import File

SIGNATURE = bytes.fromhex("d0cf11e0a1b11ae1")
_END, _NO_ENTRY = 0xFFFFFFFE, 0xFFFFFFFF
_STORAGE, _STREAM = 1, 2
# Streams shorter than this lie in small sectors, within the stream of the root.
_SMALL_BYTES, _SMALL_SECTOR = 4096, 64
_ENTRY = struct.Struct("<64sHBxIII36xIQ")
_DEEPEST = 8


class _Entry(NamedTuple):
    name: bytes
    name_bytes: int
    type: int
    left: int
    right: int
    child: int
    start: int
    size: int


@dataclass(frozen=True, eq=False)
class _Runs:
    """Runs of a source, joined. Run `k` starts at byte `edges[k]`, and lies at `places[k]`."""

    source: ByteRange
    places: np.ndarray
    edges: np.ndarray
    size: int

    def read_into(self, offset: int, buffer: memoryview) -> int:
        at, stop = offset, min(offset + len(buffer), self.size)
        run = int(np.searchsorted(self.edges, offset, "right")) - 1
        while at < stop:
            end = min(stop, int(self.edges[run + 1]))
            place = int(self.places[run]) + at - int(self.edges[run])
            at += self.source.read_into(place, buffer[at - offset : end - offset])
            if at < end:
                break
            run += 1
        return at - offset


class _Sectors:
    """A source in sectors, with the table that gives each one's successor."""

    def __init__(self, name: str, source: ByteRange, size: int, table: np.ndarray) -> None:
        self._name, self._source, self._size = name, source, size
        self._table = table[: -(-source.size // size)]
        self._jumps = np.flatnonzero(self._table != np.arange(1, len(self._table) + 1, dtype="u4"))
        self._unclaimed = len(self._table)

    def chain(self, sector: int, size: int | None = None) -> ByteRange:
        """The stream that starts at `sector`. Without a `size`, it runs to its chain's end."""
        places, edges = [], [0]
        while sector != _END and (size is None or edges[-1] < size):
            if (jump := int(np.searchsorted(self._jumps, sector))) == len(self._jumps):
                raise truncated(self._name)
            last = int(self._jumps[jump])
            # A sector belongs to one stream, so this also ends a chain that runs in a circle.
            self._unclaimed -= last + 1 - sector
            if self._unclaimed < 0:
                raise ValueError("streams share their sectors")
            places.append(sector * self._size)
            edges.append(edges[-1] + (last + 1 - sector) * self._size)
            sector = int(self._table[last])
        size = edges[-1] if size is None else size
        if size > edges[-1] or (places and places[-1] + size - edges[-2] > self._source.size):
            raise truncated(self._name)
        return _Runs(self._source, np.array(places), np.array(edges), size)


class Compound:
    """The streams of a file, by their paths in lower case."""

    def __init__(self, file: File, limits: ReadLimits) -> None:
        self.file = file
        shift, tables, directory, small_table, index = struct.unpack_from(
            "<30xH12xII8xI4xI", file.head
        )
        if shift not in (9, 12):
            raise ValueError("unknown sector size")
        size = 1 << shift
        body = Window(file.source(), size, max(0, file.size - size))
        limits.check_decoded(file.name, tables * size)
        self._large = _Sectors(file.name, body, size, self._table(body, size, tables, index))
        listing = self._large.chain(directory)
        limits.check_count(file.name, listing.size // _ENTRY.size, "streams")
        entries = [_Entry(*one) for one in _ENTRY.iter_unpack(self._whole(listing))]
        # Old writers leave rubbish in the upper half of a size.
        entries = entries if shift == 12 else [e._replace(size=e.size % 2**32) for e in entries]
        self.streams = _paths(entries)
        table = self._large.chain(small_table if small_table < _END else _END)
        limits.check_decoded(file.name, table.size)
        pool = self._large.chain(entries[0].start, entries[0].size)
        self._small = _Sectors(
            file.name, pool, _SMALL_SECTOR, np.frombuffer(self._whole(table), "<u4")
        )
        self._opened: dict[str, ByteRange] = {}

    def _whole(self, source: ByteRange) -> bytes:
        if len(content := read_bytes(source, 0, source.size)) < source.size:
            raise truncated(self.file.name)
        return content

    def _table(self, body: ByteRange, size: int, count: int, index: int) -> np.ndarray:
        """The allocation table. Its sectors are listed in the header, and then in a chain."""
        if count * size > body.size:
            raise truncated(self.file.name)
        count = min(count, body.size // size // (size // 4) + 1)
        listed = list(struct.unpack_from("<109I", self.file.head, 76))
        while len(listed) < count:
            *more, index = np.frombuffer(self._whole(Window(body, index * size, size)), "<u4")
            listed, index = [*listed, *map(int, more)], int(index)
        parts = (self._whole(Window(body, sector * size, size)) for sector in listed[:count])
        return np.frombuffer(b"".join(parts), "<u4")

    def open(self, path: str) -> ByteRange | None:
        """The bytes of a stream, where there is one."""
        if (entry := self.streams.get(path := path.lower())) is None:
            return None
        if path not in self._opened:
            sectors = self._small if entry.size < _SMALL_BYTES else self._large
            self._opened[path] = sectors.chain(entry.start, entry.size)
        return self._opened[path]


def _paths(entries: list[_Entry]) -> dict[str, _Entry]:
    """The children of a storage form a tree, by `left` and `right`."""
    streams, seen, waiting = {}, {0, _NO_ENTRY}, [(entries[0].child, "", 0)]
    while waiting:
        number, folder, depth = waiting.pop()
        if number in seen or depth > _DEEPEST:
            continue
        seen.add(number)
        entry = entries[number]
        name = entry.name[: max(0, entry.name_bytes - 2)].decode("utf-16-le", "replace").lower()
        waiting += [(entry.left, folder, depth), (entry.right, folder, depth)]
        if entry.type == _STORAGE:
            waiting.append((entry.child, f"{folder}{name}/", depth + 1))
        elif entry.type == _STREAM:
            streams[folder + name] = entry
    return streams
