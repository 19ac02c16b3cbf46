"""The working copies that the CUDA projectors read. gpu_kernels/copies.cuh lays them out."""

from typing import Any

import numpy as np

from tomoserve.arrays import Array
from tomoserve.projection.cuda.launch import ints, launch

# kStack and kBefore + kAfter in copies.cuh.
_STACK, _PADDING = 8, 4
_LEAST_STACK = 3
_BLOCK = 16


def group_size(slices: int) -> int:
    """How many of these independent slices one thread computes."""
    return _STACK if slices >= _LEAST_STACK else 1


def planes(slices: int, group: int) -> tuple[int, int]:
    """The planes of a copy that holds whole groups, and the slices in each of its cells."""
    depth = min(group, 4)
    return -(-slices // group) * group // depth, depth


def copy_lines(xp: Any, array: Array, axes: tuple[int, int, int], group: int) -> Array:
    """`array` as padded lines. `axes` are those of its slices, lines and cells."""
    slices, lines, length = (array.shape[axis] for axis in axes)
    strides = (array.shape[1] * array.shape[2], array.shape[2], 1)
    count, depth = planes(slices, group)
    copy = xp.empty((count, lines, length + _PADDING, depth), np.float32)
    tiles = -(-lines // _BLOCK) * -(-(length + _PADDING) // _BLOCK)
    threads, block = (tiles * _BLOCK, count * _BLOCK), (_BLOCK, _BLOCK)
    steps = (np.int64(strides[axis]) for axis in axes)
    sizes = ints(slices, lines, length, depth)
    launch("copies", "copy_lines", threads, block, array, copy, *steps, *sizes)
    return copy


def copy_slopes(xp: Any, filtered: Array) -> Array:
    """Cone-beam views, padded, with each value beside its rise to the next row."""
    views, rows, columns = filtered.shape
    copy = xp.empty((views, rows + 4, columns + _PADDING, 2), np.float32)
    width = _BLOCK * _BLOCK
    threads = (views * width, -(-(columns + _PADDING) // width), rows + 4)
    launch("copies", "copy_slopes", threads, (width, 1, 1), filtered, copy, *ints(rows, columns))
    return copy
