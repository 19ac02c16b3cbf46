"""Reading a scan's next rows while the present ones are reconstructed."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomoserve.data import Inputs, Scan, Stack
from tomoserve.io.stacks import LazyStack, as_slice

# A request may lie across two bands, while a third is read.
_BANDS_HELD = 3
# A band is read in so many pieces, so that a reader's own copies are small and a stop is quick.
_PIECES = 8


@dataclass(frozen=True)
class _Band:
    start: int
    stop: int
    values: Future[np.ndarray]


class _Ahead(LazyStack):
    """Serves ascending ranges of rows from bands, each twice the last, up to `most_rows`.

    Wide bands matter where frames are compressed, since each band decodes every frame whole.
    Whatever else is asked for is read as it is.
    """

    def __init__(
        self, stack: Stack, most_rows: int, reader: ThreadPoolExecutor, ended: threading.Event
    ) -> None:
        super().__init__(getattr(stack, "name", "The scan"), stack.shape, stack.dtype)
        self._stack, self._most_rows, self._reader, self._ended = stack, most_rows, reader, ended
        self._bands: deque[_Band] = deque()
        self._lock = threading.Lock()

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        frames, rows, columns = index = tuple(map(as_slice, ranges))
        banded = rows.step == 1 and len(ranges[1]) <= min(self._most_rows, self.shape[1] - 1)
        with self._lock:
            bands = self._covering(rows.start, rows.stop) if banded else []
        if not bands:
            return self._reader.submit(self._stack.__getitem__, index).result()
        pieces = [
            band.values.result()[
                frames, max(rows.start - band.start, 0) : rows.stop - band.start, columns
            ]
            for band in bands
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    def _covering(self, start: int, stop: int) -> list[_Band]:
        bands = self._bands
        if bands and start < bands[0].start:
            return []
        while bands and bands[0].stop <= start:
            bands.popleft()
        if not bands:
            self._order(start, stop - start)
        while (last := bands[-1]).start < stop and last.stop < self.shape[1]:
            self._order(last.stop, min(2 * (last.stop - last.start), self._most_rows))
        return [band for band in bands if band.start < stop]

    def _order(self, start: int, count: int) -> None:
        stop = min(start + count, self.shape[1])
        self._bands.append(_Band(start, stop, self._reader.submit(self._fetch, start, stop)))

    def _fetch(self, start: int, stop: int) -> np.ndarray:
        frames, _, columns = self.shape
        values, count = np.empty((frames, stop - start, columns), self.dtype), -(-frames // _PIECES)
        for first in range(0, frames, count):
            if self._ended.is_set():
                raise InterruptedError
            values[first : first + count] = self._stack[first : first + count, start:stop]
        return values


@contextmanager
def reading_ahead(inputs: Inputs, room_bytes: int) -> Iterator[Inputs]:
    """`inputs`, with a scan on disk read by one thread that keeps ahead, within `room_bytes`."""
    scans = inputs.roles.get("scan", ())
    scan = scans[0] if len(scans) == 1 else None
    if not isinstance(scan, Scan) or not isinstance(scan.projections, LazyStack):
        yield inputs
        return
    stacks = {"projections": scan.projections, "flats": scan.flats, "darks": scan.darks}
    lazy = {name: stack for name, stack in stacks.items() if isinstance(stack, LazyStack)}
    row_bytes = sum(s.shape[0] * s.shape[2] * s.dtype.itemsize for s in lazy.values())
    most_rows, ended = room_bytes // (_BANDS_HELD * row_bytes), threading.Event()
    with ThreadPoolExecutor(1, "tomoserve-reader") as reader:
        ahead: dict[str, Any] = {n: _Ahead(s, most_rows, reader, ended) for n, s in lazy.items()}
        try:
            yield Inputs({**inputs.roles, "scan": [replace(scan, **ahead)]})
        finally:
            ended.set()
