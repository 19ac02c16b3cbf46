"""Copies between the host and the current GPU, through two small pinned buffers.

`cupy.asarray` would pin the whole array, rounded up to a power of two, and `get` would copy to
pageable memory. Both would wait for the kernels, or make them wait.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

PIECE_BYTES = 32 << 20


def upload(array: np.ndarray, dtype: Any) -> Any:
    """`array` on the device, C-ordered. The host fills one buffer while the other is sent."""
    import cupy

    ranges = _ranges(array.shape, dtype)
    if len(ranges) == 1:
        return cupy.asarray(np.ascontiguousarray(array, dtype))
    target, stream = cupy.empty(array.shape, dtype), cupy.cuda.get_current_stream()
    buffers = [_Staging(target[ranges[0]].size, dtype) for _ in range(2)]
    try:
        for number, part in enumerate(ranges):
            buffers[number % 2].send(array[part], target[part], stream)
    finally:
        stream.synchronize()
    return target


def download(array: Any) -> np.ndarray:
    """A device's `array` on the host. The host empties one buffer while the other is filled."""
    ranges = _ranges(array.shape, array.dtype)
    if len(ranges) == 1:
        return np.asarray(array.get())
    target = np.empty(array.shape, array.dtype)
    with array.device:
        for part, piece in zip(ranges, drain(array[part] for part in ranges), strict=True):
            target[part] = piece
    return target


def feed(pieces: Iterable[np.ndarray], dtype: Any) -> Iterator[Any]:
    """Each piece on the device, sent while the kernels that were launched on the last one run.

    None may be larger than the first. A piece is overwritten once the next but one is asked for.
    """
    import cupy

    kernels, copies = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
    try:
        for number, piece in enumerate(pieces):
            if not number:
                buffers = [
                    (_Staging(piece.size, dtype), cupy.empty(piece.size, dtype)) for _ in range(2)
                ]
                # The pool may hand out memory that earlier kernels are still using.
                vacant = [kernels.record()] * 2
            staging, memory = buffers[number % 2]
            target = memory[: piece.size].reshape(piece.shape)
            copies.wait_event(vacant[number % 2])
            kernels.wait_event(staging.send(piece, target, copies))
            yield target
            vacant[number % 2] = kernels.record()
    finally:
        copies.synchronize()


def drain(arrays: Iterable[Any]) -> Iterator[np.ndarray]:
    """Each of a device's `arrays` on the host, fetched while the kernels make the next one.

    An array is overwritten once the next is asked for.
    """
    import cupy

    kernels, copies = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
    buffers: dict[int, _Staging] = {}
    last = None
    try:
        for number, array in enumerate(map(cupy.ascontiguousarray, arrays)):
            if number % 2 not in buffers or buffers[number % 2].size < array.size:
                buffers[number % 2] = _Staging(array.size, array.dtype)
            copies.wait_event(kernels.record())
            buffers[number % 2].fetch(array, copies)
            if last:
                yield last.fetched()
            last = buffers[number % 2]
        if last:
            yield last.fetched()
    finally:
        copies.synchronize()


class _Staging:
    """A pinned buffer, and the copy that is using it."""

    def __init__(self, size: int, dtype: Any) -> None:
        import cupyx

        self.size, self._memory = size, cupyx.empty_pinned(size, dtype)
        self._copied: Any = None
        self._source: Any = None

    def send(self, array: np.ndarray, target: Any, stream: Any) -> Any:
        """Start copying `array` to `target`. Gives the event of its arrival."""
        if self._copied is not None:
            self._copied.synchronize()
        np.copyto(pinned := self._shaped(array.shape), array, casting="unsafe")
        target.set(pinned, stream)
        self._copied = stream.record()
        return self._copied

    def fetch(self, array: Any, stream: Any) -> None:
        array.get(stream, out=self._shaped(array.shape), blocking=False)
        # Until it has arrived, the pool must not give its memory to another array.
        self._source, self._copied = array, stream.record()

    def fetched(self) -> np.ndarray:
        self._copied.synchronize()
        shape, self._source = self._source.shape, None
        return self._shaped(shape)

    def _shaped(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(self._memory[: math.prod(shape)]).reshape(shape)


def _ranges(shape: tuple[int, ...], dtype: Any) -> list[Any]:
    """Indices of contiguous pieces, which tile an array of `shape`."""
    each = np.dtype(dtype).itemsize * math.prod(shape[1:])
    if not shape or each * shape[0] <= PIECE_BYTES:
        return [()]
    if each > PIECE_BYTES:
        return [(k, *rest) for k in range(shape[0]) for rest in _ranges(shape[1:], dtype)]
    count = PIECE_BYTES // each
    return [(slice(start, start + count),) for start in range(0, shape[0], count)]
