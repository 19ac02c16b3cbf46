"""Gridding on a GPU: cuFFT on either side of the kernel in gpu_kernels/gridding.cu."""

from collections.abc import Callable, Iterator

import numpy as np

from tomoserve.arrays import Array
from tomoserve.projection.backend import Backend
from tomoserve.projection.cuda.launch import launch
from tomoserve.projection.filters import RowFilter
from tomoserve.projection.gridding.plan import Plan, gains, places, window

_BLOCK = (16, 8)


def images(
    backend: Backend,
    projections: Array,
    weights: np.ndarray,
    row_filter: RowFilter,
    plan: Plan,
    shape: tuple[int, int],
) -> Iterator[Array]:
    """Each slice, from the `projections` times their `[view, column]` weights.

    One at a time, so that cuFFT rounds alike in any slab and the card holds little.
    """
    xp, views = backend.xp, len(plan.steps)
    shares, backproject = backend.asarray(weights), _backprojector(backend, plan, shape)
    filtered = xp.empty((views, row_filter.width), np.float32)
    for row in range(projections.shape[1]):
        row_filter(backend.asarray(projections[:, row]) * shares, filtered)
        yield backproject(filtered)


def _backprojector(
    backend: Backend, plan: Plan, shape: tuple[int, int]
) -> Callable[[Array], Array]:
    xp, views, samples = backend.xp, len(plan.steps), len(plan.profile)
    angles = np.arctan2(plan.steps[:, 1], plan.steps[:, 0]) % np.pi
    order = np.argsort(angles, kind="stable")
    starts = np.searchsorted(angles[order], np.arange(views) * np.pi / views).astype(np.int32)
    turns = xp.asarray(plan.centres[order, None] / plan.length) * xp.arange(samples)
    factors = (xp.exp(2j * np.pi * turns) * xp.asarray(plan.profile)).astype(np.complex64)
    tables = backend.asarray(plan.steps[order]), xp.asarray(starts), backend.asarray(window())
    reach = map(np.float32, np.abs(plan.steps).max(axis=0) * samples)
    sizes = (*reach, *map(np.int32, (views, samples, *plan.cells)))
    ys, xs = (xp.asarray(places(*side)) for side in zip(shape, plan.cells, strict=True))
    gain = backend.asarray(np.outer(*map(gains, shape, plan.cells)))
    rows, columns, by_angle = plan.cells[0], plan.cells[1] // 2 + 1, xp.asarray(order)
    plane = xp.empty((rows, 2 * columns), np.float32)

    def backproject(filtered: Array) -> Array:
        spectra = xp.fft.fft(filtered[by_angle], plan.length)[:, :samples] * factors
        pairs = xp.ascontiguousarray(spectra, np.complex64).view(np.float32)
        launch("gridding", "gather_spectra", (columns, rows), _BLOCK, pairs, plane, *tables, *sizes)
        half = xp.fft.ifft(plane.view(np.complex64), axis=0, norm="forward")[ys]
        return xp.fft.irfft(half, plan.cells[1], norm="forward")[:, xs] * gain

    return backproject
