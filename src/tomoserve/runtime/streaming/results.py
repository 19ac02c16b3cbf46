"""Where the parts of a result go: into memory, into a scratch file, or straight to a writer."""

import math
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from tomoserve.data import Stack
from tomoserve.io.stacks import LazyStack, RawStack, as_slice
from tomoserve.runtime.contract import Plan


class Assembly(Protocol):
    """Takes the parts of a plan in their order."""

    @property
    def stack(self) -> Stack: ...

    def put(self, part: tuple[int, int], array: np.ndarray) -> None: ...


def result_bytes(plan: Plan) -> int:
    """The size of the plan's whole result."""
    return 4 * math.prod(plan.shape)


class InMemory:
    """One array. An only part is kept without a copy."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.stack = np.empty(plan.shape if len(plan.parts) > 1 else 0, np.float32)

    def put(self, part: tuple[int, int], array: np.ndarray) -> None:
        if len(self._plan.parts) == 1:
            self.stack = np.require(array, np.float32, ["C", "W"])
        else:
            self.stack[(slice(None),) * self._plan.axis + (slice(*part),)] = array


class OnDisk:
    """A file without a name in `folder`, which goes with its stack or with the process."""

    def __init__(self, plan: Plan, folder: Path | None) -> None:
        self._plan, self._file = plan, _Scratch(result_bytes(plan), folder)
        self.stack = RawStack("The result", self._file, 0, plan.shape, np.float32)

    def put(self, part: tuple[int, int], array: np.ndarray) -> None:
        shape, axis = self._plan.shape, self._plan.axis
        for number, outer in enumerate(np.ndindex(*shape[:axis])):
            offset = 4 * (number * shape[axis] + part[0]) * math.prod(shape[axis + 1 :])
            self._file.write(offset, np.ascontiguousarray(array[outer], np.float32).data.cast("B"))


class _Scratch:
    def __init__(self, size: int, folder: Path | None) -> None:
        self.size, self._handle = size, tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._handle.close)

    def write(self, offset: int, data: memoryview) -> None:
        self._handle.seek(offset)
        self._handle.write(data)
        self._handle.flush()

    def read_into(self, offset: int, buffer: memoryview) -> int:
        done = 0
        while count := os.preadv(self._handle.fileno(), [buffer[done:]], offset + done):
            done += count
        return done


class Streamed(LazyStack):
    """A result that another thread reads once and in order, while later parts are computed.

    It holds the part that is being read, and `put` waits until that is finished with.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__("The result", plan.shape, np.float32)
        self.stack, self._changed, self._stopped = self, threading.Condition(), False
        self._first, self._wanted = 0, 0
        self._held = np.empty((0, *plan.shape[1:]), np.float32)
        self._writing: Future[None] = Future()

    @contextmanager
    def written_by(self, write: Callable[[], None]) -> Iterator[None]:
        """Run `write` meanwhile. A failure on either side stops the other, and is raised."""
        with ThreadPoolExecutor(1, "tomoserve-writer") as writer:
            try:
                self._writing = writer.submit(write)
                self._writing.add_done_callback(lambda _: self._stop())
                yield
                self._writing.result()
            finally:
                self._stop()

    def put(self, part: tuple[int, int], array: np.ndarray) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._stopped or self._wanted >= part[0])
            if not self._stopped:
                self._first, self._held = part[0], array
                self._changed.notify_all()
                return
        self._writing.result()
        raise RuntimeError("The writer ended before the result did.")

    def _stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        pieces, wanted, within = [], ranges[0], tuple(map(as_slice, ranges[1:]))
        while wanted:
            held = self._from(wanted[0])[: wanted[-1] + 1 - wanted[0] : wanted.step]
            pieces.append(held[:, *within])
            wanted = wanted[len(held) :]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _from(self, index: int) -> np.ndarray:
        """The rest of the part that holds `index`, once it is there."""
        with self._changed:
            self._wanted = index
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._stopped or index < self._first + len(self._held))
            if self._stopped or index < self._first:
                raise RuntimeError("That part of the result is not held.")
            return self._held[index - self._first :]
