"""Lending idle GPUs to a job that cannot be cut into slabs.

Each slot has a byte in a lock file, held while anything computes on its device. The kernel
drops the locks of a process that dies.
"""

import fcntl
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tomoserve_worker.devices.slots import Node


def lock_path(node: Node) -> Path:
    return Path(tempfile.gettempdir()) / f"tomoserve-{node.name}.lock"


class DeviceLocks:
    """Does nothing unless the node has several GPUs, each with one process."""

    def __init__(self, node: Node, index: int) -> None:
        self._devices = [slot.device for slot in node.slots]
        self._index = index
        distinct = 1 < len(self._devices) == len(set(self._devices))
        self._file = lock_path(node).open("ab") if distinct else None

    @contextmanager
    def own(self) -> Iterator[None]:
        """This process's device. Waits while it is lent."""
        with self._locked(self._index, fcntl.LOCK_EX):
            yield

    @contextmanager
    def borrow(self) -> Iterator[tuple[str, ...]]:
        """The other devices that are idle now."""
        with ExitStack() as stack:
            spare = []
            for index, device in enumerate(self._devices if self._file else ()):
                if index != self._index:
                    with suppress(BlockingIOError, PermissionError):
                        stack.enter_context(self._locked(index, fcntl.LOCK_EX | fcntl.LOCK_NB))
                        spare.append(device)
            yield tuple(spare)

    @contextmanager
    def _locked(self, index: int, mode: int) -> Iterator[None]:
        if self._file:
            fcntl.lockf(self._file, mode, 1, index)
        try:
            yield
        finally:
            if self._file:
                fcntl.lockf(self._file, fcntl.LOCK_UN, 1, index)
