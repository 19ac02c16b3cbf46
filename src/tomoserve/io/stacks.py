"""Arrays that stay on disk until they are indexed."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.io.errors import reading, truncated
from tomoserve.io.upload.byte_ranges import ByteRange

# What a reader or writer holds at a time, besides its result.
BLOCK_BYTES = 8 << 20
# Reading through a gap this short is cheaper than a second read.
_GAP_BYTES = 16 << 10


def as_slice(indices: range) -> slice:
    """The slice that selects `indices`, which must not be empty."""
    return slice(indices[0], indices[-1] + 1, indices.step)


def _name(stack: Stack) -> str:
    return getattr(stack, "name", "The array")


class LazyStack:
    """A `Stack` in native byte order. A subclass reads one range of indices along each axis."""

    def __init__(self, name: str, shape: Sequence[int], dtype: Any) -> None:
        self.name = name
        self.shape = tuple(int(size) for size in shape)
        self.dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        raise NotImplementedError

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __getitem__(self, index: Any, /) -> np.ndarray:
        items = list(index) if isinstance(index, tuple) else [index]
        at = next((at for at, item in enumerate(items) if item is ...), len(items))
        items[at : at + 1] = [slice(None)] * (self.ndim - len(items) + (at < len(items)))
        if len(items) != self.ndim:
            raise IndexError(f"too many indices for a stack of shape {self.shape}")
        ranges, after = [], []
        for item, size in zip(items, self.shape, strict=True):
            if isinstance(item, slice):
                chosen = range(size)[item]
                ranges.append(chosen if chosen.step > 0 else chosen[::-1])
                after.append(slice(None, None, 1 if chosen.step > 0 else -1))
            else:
                first = range(size)[operator.index(item)]
                ranges.append(range(first, first + 1))
                after.append(0)  # type: ignore[arg-type]
        if not all(ranges):
            return np.empty([len(chosen) for chosen in ranges], self.dtype)[tuple(after)]
        with reading(self.name), np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self._read(tuple(ranges)), self.dtype)[tuple(after)]


class RawStack(LazyStack):
    """An uncompressed array in C order, at `offset` in a source."""

    def __init__(
        self, name: str, source: ByteRange, offset: int, shape: Sequence[int], dtype: Any
    ) -> None:
        super().__init__(name, shape, dtype)
        self.source, self._offset, self._stored = source, offset, np.dtype(dtype)
        if offset < 0 or offset + math.prod(self.shape) * self.dtype.itemsize > source.size:
            raise truncated(name)

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        out = np.empty([len(chosen) for chosen in ranges], self._stored)
        self._fill(out, self._offset, ranges, self.shape)
        return out if self._stored.isnative else out.byteswap(inplace=True).view(self.dtype)

    def _fill(
        self, out: np.ndarray, offset: int, ranges: tuple[range, ...], shape: tuple[int, ...]
    ) -> None:
        stride = math.prod(shape[1:]) * out.itemsize
        if not shape or (ranges[0].step == 1 and out.shape[1:] == shape[1:]):
            start = offset + (ranges[0][0] * stride if shape else 0)
            if self.source.read_into(start, out.reshape(-1).view(np.uint8).data) < out.nbytes:
                raise truncated(self.name)
        elif (pitch := stride * ranges[0].step) - out[0].nbytes <= _GAP_BYTES:
            count = max(1, BLOCK_BYTES // 8 // pitch)
            for first in range(0, len(out), count):
                part = ranges[0][first : first + count]
                block = np.empty((part[-1] + 1 - part[0], *shape[1:]), out.dtype)
                self._fill(block, offset, (range(part[0], part[-1] + 1),), shape)
                out[first : first + count] = block[:: part.step, *map(as_slice, ranges[1:])]
        else:
            for at, position in enumerate(ranges[0]):
                self._fill(out[at, ...], offset + position * stride, ranges[1:], shape[1:])


class Arranged(LazyStack):
    """Another stack with its axes in the order `axes`, where None adds an axis of length one.

    An axis that is left out is taken at its index in `fixed`, by default 0.
    """

    def __init__(
        self, stack: Stack, axes: Sequence[int | None], fixed: dict[int, int] | None = None
    ) -> None:
        shape = [1 if axis is None else stack.shape[axis] for axis in axes]
        super().__init__(_name(stack), shape, stack.dtype)
        self._stack, self._axes, self._fixed = stack, tuple(axes), fixed or {}

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        index = [
            as_slice(ranges[self._axes.index(axis)])
            if axis in self._axes
            else self._fixed.get(axis, 0)
            for axis in range(len(self._stack.shape))
        ]
        kept = [axis for axis in self._axes if axis is not None]
        block = np.transpose(self._stack[tuple(index)], [sorted(kept).index(a) for a in kept])
        return block.reshape([len(chosen) for chosen in ranges])


def reverse_axes(stack: Stack) -> Stack:
    """The transpose, which turns what a Fortran-ordered file stores into what it means."""
    return Arranged(stack, range(len(stack.shape))[::-1])


class Scaled(LazyStack):
    """`slope * stack + intercept`, as float32."""

    def __init__(self, stack: Stack, slope: float = 1.0, intercept: float = 0.0) -> None:
        super().__init__(_name(stack), stack.shape, np.float32)
        self._stack, self._slope, self._intercept = stack, slope, intercept

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        block = np.asarray(self._stack[tuple(map(as_slice, ranges))], np.float32)
        if (self._slope, self._intercept) == (1, 0):
            return block
        return block * np.float32(self._slope) + np.float32(self._intercept)


class Converted(LazyStack):
    """Another stack with `convert` applied to each value."""

    def __init__(
        self, stack: Stack, dtype: Any, convert: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        super().__init__(_name(stack), stack.shape, dtype)
        self._stack, self._convert = stack, convert

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        return self._convert(self._stack[tuple(map(as_slice, ranges))])


class Frames(LazyStack):
    """A stack whose first axis is read one frame at a time, by `frame(number, index)`.

    With `positions`, one for each frame, they are read in the order of these.
    """

    def __init__(
        self,
        name: str,
        shape: Sequence[int],
        dtype: Any,
        frame: Callable[[int, tuple[slice, ...]], np.ndarray],
        positions: Sequence[int] | None = None,
    ) -> None:
        super().__init__(name, shape, dtype)
        self._frame, self._positions = frame, positions or range(self.shape[0])

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        out = np.empty([len(chosen) for chosen in ranges], self.dtype)
        index = tuple(map(as_slice, ranges[1:]))
        for at, number in sorted(enumerate(ranges[0]), key=lambda pair: self._positions[pair[1]]):
            out[at] = self._frame(number, index)
        return out


class _Taken(LazyStack):
    def __init__(self, stacks: Sequence[Stack], numbers: np.ndarray | None) -> None:
        starts = np.cumsum([0, *(stack.shape[0] for stack in stacks)])
        chosen = np.arange(starts[-1]) if numbers is None else numbers
        dtype = np.result_type(*{stack.dtype for stack in stacks})
        super().__init__(_name(stacks[0]), (len(chosen), *stacks[0].shape[1:]), dtype)
        self._stacks, self._owners = stacks, np.searchsorted(starts, chosen, side="right") - 1
        self._frames = chosen - starts[self._owners]

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        first, *index = map(as_slice, ranges)
        owners, frames = self._owners[first], self._frames[first]
        # Runs of frames are read at once, since an HDF5 chunk may span many.
        breaks = np.flatnonzero((np.diff(owners) != 0) | (np.diff(frames) != first.step)) + 1
        runs = [
            self._stacks[owners[a]][int(frames[a]) : int(frames[b - 1]) + 1 : first.step, *index]
            for a, b in pairwise([0, *breaks, len(frames)])
        ]
        return runs[0] if len(runs) == 1 else np.concatenate(runs)


def take(stacks: Sequence[Stack], numbers: np.ndarray | None = None) -> Stack:
    """The frames `numbers`, by default all, of stacks that are joined along their first axis."""
    return _Taken(stacks, numbers)


def blocks(stack: Stack) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """The whole stack in C order, as runs of little-endian frames, each with its index."""
    *leading, frames, height, width = stack.shape
    count = max(1, BLOCK_BYTES // max(1, height * width * stack.dtype.itemsize))
    for outer in np.ndindex(*leading):
        for first in range(0, frames, count):
            index = (*outer, slice(first, min(first + count, frames)))
            yield index, np.ascontiguousarray(stack[index], stack.dtype.newbyteorder("<"))
