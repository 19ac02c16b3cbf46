"""Gridding on the CPU: the tables of cpu_kernels/gridding, which also filters the views."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module

import numpy as np

from tomoserve.projection.cpu import instruction_set
from tomoserve.projection.filters import RowFilter
from tomoserve.projection.gridding.plan import RUN, Plan, gains, places, window
from tomoserve.threads import thread_count

_kernel = import_module("tomoserve._gridding")
# The kernel takes views and voxels in groups of up to this many.
_GROUP = 32


@dataclass(frozen=True, eq=False)
class _Fft:
    length: int
    radices: np.ndarray
    places: np.ndarray
    twiddles: np.ndarray


@dataclass(frozen=True, eq=False)
class _Side:
    fft: _Fft
    count: int
    places: np.ndarray
    gains: np.ndarray


@dataclass(frozen=True, eq=False)
class _Tables:
    """The fields of `Gridding` in gridding.h."""

    weights: np.ndarray
    before: int
    filter: _Fft
    radial: _Fft
    response: np.ndarray
    tails: np.ndarray
    profile: np.ndarray
    shifts: np.ndarray
    signs: np.ndarray
    steps: np.ndarray
    window: np.ndarray
    x: _Side
    y: _Side


def reconstruct(
    projections: np.ndarray,
    weights: np.ndarray,
    row_filter: RowFilter,
    plan: Plan,
    volume: np.ndarray,
    progress: Callable[[int, int], None],
) -> None:
    """Fill `volume` from the `projections` times their `[view, column]` weights."""
    tables, threads = _tabulate(weights, row_filter, plan, volume.shape), thread_count()
    scratch = np.empty(_kernel.scratch_floats(tables, threads), np.float32)
    for row, image in enumerate(volume):
        sinogram = np.require(projections[:, row], np.float32, "A")
        if sinogram.strides[1] != sinogram.itemsize:
            sinogram = np.ascontiguousarray(sinogram)
        _kernel.reconstruct(tables, sinogram, image, scratch, instruction_set(), threads)
        progress(row + 1, len(volume))


def _tabulate(
    weights: np.ndarray, row_filter: RowFilter, plan: Plan, shape: tuple[int, ...]
) -> _Tables:
    length, tails = row_filter.length, row_filter.tails
    response, lags = np.empty(length, np.float32), np.arange(length)
    response[_fft(length).places] = row_filter.response[np.minimum(lags, length - lags)] / length
    samples = np.r_[1, 0 : len(plan.profile) : RUN]
    turns = np.outer(samples, _padded(plan.centres)) / plan.length
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    # A view whose line runs to the left gives its conjugate, so that all run to the right.
    signs = np.where(plan.steps[:, 0] < 0, -1, 1)
    return _Tables(
        weights=np.ascontiguousarray(weights, np.float32),
        before=row_filter.before,
        filter=_fft(length),
        radial=_fft(plan.length),
        response=response,
        tails=np.zeros((2, row_filter.width), np.float32) if tails is None else tails,
        # Parting two real views doubles each.
        profile=(plan.profile / 2).astype(np.float32),
        shifts=np.stack([np.cos(angles), np.sin(angles)], axis=1),
        signs=_padded(signs).astype(np.float32),
        steps=(plan.steps * signs[:, None]).astype(np.float32),
        window=np.repeat(window(), 2, axis=1),
        x=_side(shape[2], plan.cells[1]),
        y=_side(shape[1], plan.cells[0]),
    )


def _padded(values: np.ndarray) -> np.ndarray:
    return np.pad(values, (0, -len(values) % _GROUP))


def _side(voxels: int, cells: int) -> _Side:
    fft = _fft(cells)
    scrambled = fft.places[places(voxels, cells)]
    return _Side(fft, voxels, _padded(scrambled), _padded(gains(voxels, cells)))


@lru_cache(maxsize=16)
def _fft(length: int) -> _Fft:
    """The levels of a transform whose length has no prime factor above 5."""
    radices, twiddles, rest = [], [], length
    digits, scrambled = np.arange(length), np.zeros(length, np.int32)
    while rest > 1:
        radix = 4 if rest == 16 else next(r for r in (5, 3, 8, 4, 2) if rest % r == 0)
        turns = np.outer(np.arange(rest // radix), np.arange(1, radix)) / rest
        radices.append(radix)
        twiddles.append(np.exp(2j * np.pi * turns).ravel())
        rest //= radix
        digits, digit = np.divmod(digits, radix)
        scrambled += digit * rest
    packed = np.concatenate(twiddles).astype(np.complex64).view(np.float32)
    return _Fft(length, np.array(radices, np.int32), scrambled, packed)
