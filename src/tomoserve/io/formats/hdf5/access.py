"""Opening HDF5 files through our own sources, and reading their datasets."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.io.stacks import LazyStack, RawStack, as_slice
from tomoserve.io.upload.byte_ranges import ByteRange, ByteRangeIO, read_bytes

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP_HEADER = 16


class _Guarded(ByteRangeIO):
    """Checks each heap of strings as the library loads it: a damaged one makes it loop for ever."""

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer)
        if bytes(memoryview(buffer).cast("B")[:5]) == b"GCOL\x01":
            _check_heap(self.source, start)
        return count


def _check_heap(source: ByteRange, start: int) -> None:
    head = read_bytes(source, 0, 1024)
    superblock = head[head.index(SIGNATURE) :]
    width = min(8, superblock[14 if superblock[8] < 2 else 10])
    size = int.from_bytes(read_bytes(source, start + 8, width), "little")
    if start + size > source.size:
        raise EOFError
    with io.BufferedReader(ByteRangeIO(source)) as heap:
        at = _HEAP_HEADER
        while at + _HEAP_HEADER <= size:
            heap.seek(start + at)
            entry = heap.read(_HEAP_HEADER)
            length = int.from_bytes(entry[8 : 8 + width], "little")
            # Entry 0 is the free space, whose length includes its header.
            length += 0 if entry[:2] == b"\0\0" else _HEAP_HEADER + -length % 8
            if not 0 < length <= size - at:
                raise ValueError("damaged global heap")
            at += length


def open_file(source: ByteRange | Path) -> Any:
    """An `h5py.File`, to be closed. Only from a path can a virtual dataset find its sources."""
    import h5py

    return h5py.File(source if isinstance(source, Path) else _Guarded(source), "r")


class _Dataset(LazyStack):
    """A dataset that only the library can read. Its file is open only during a read."""

    def __init__(self, name: str, source: ByteRange | Path, dataset: Any) -> None:
        super().__init__(name, dataset.shape, dataset.dtype)
        self._source, self._path = source, dataset.name

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        with open_file(self._source) as file:
            return np.asarray(file[self._path][tuple(map(as_slice, ranges))])


def dataset_stack(name: str, source: ByteRange | Path, dataset: Any) -> Stack:
    """`dataset` as a stack that outlives its open file."""
    import h5py

    offset = None if isinstance(source, Path) else dataset.id.get_offset()
    standard = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if isinstance(source, Path) or offset is None or not standard:
        return _Dataset(name, source, dataset)
    return RawStack(name, source, offset, dataset.shape, dataset.dtype)
