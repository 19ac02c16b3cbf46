"""Projecting host arrays that are too large for a GPU: slab by slab, with the views streamed."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from tomoserve import transfers
from tomoserve.arrays import Array, on_host
from tomoserve.errors import DeviceFull
from tomoserve.geometry import Geometry, Grid
from tomoserve.projection.backend import Backend
from tomoserve.projection.devices import out_of_memory, sparingly
from tomoserve.projection.pair import load, project, tables_for

Reconstruct = TypeVar("Reconstruct", bound=Callable[..., Array])

# Of a slab and of a chunk of views: the source or target, the kernels' own layout of it, and what
# is summed or on its way.
_SLAB_COPIES, _CHUNK_COPIES = 3, 4


class Pieces:
    """A projector pair that holds at most about `room` bytes on the current device.

    A slab crosses to or from the device once a call. So do its rays, which in a cone beam are all.
    """

    def __init__(self, backend: Backend, geometry: Geometry, grid: Grid, room: float) -> None:
        self._backend, self._shapes = backend, (geometry.shape, grid.shape)
        (views, rows, columns), slices = geometry.shape, grid.shape[0]
        slice_bytes = 4 * _SLAB_COPIES * math.prod(grid.shape[1:])
        row_bytes, separate = 4 * _CHUNK_COPIES * columns, geometry.independent_slices
        view_bytes = row_bytes * (1 if separate else rows)
        if room < slice_bytes + view_bytes:
            raise DeviceFull("The GPU has too little free memory for one slice and one view.")
        if separate:
            thickness = room // (slice_bytes + row_bytes * views)
        else:
            thickness = (room - max(view_bytes, min(room / 4, views * view_bytes))) // slice_bytes
        self._slabs = []
        for part in _evenly(slices, thickness):
            slab = grid.slab(part.start, part.stop)
            seen = geometry.select_rows(part.start, part.stop) if separate else geometry
            count = (room - slab.shape[0] * slice_bytes) // (row_bytes * seen.rows)
            chunks = [
                (
                    (some, part if separate else slice(None)),
                    tables_for(seen.select_views(some), slab),
                )
                for some in _evenly(views, count)
            ]
            self._slabs.append((part, chunks))

    def forward(self, volume: np.ndarray) -> np.ndarray:
        backend, target = self._backend, np.zeros(self._shapes[0], np.float32)
        for part, chunks in self._slabs:
            slab = backend.asarray(volume[part])
            launched = (
                project(backend, load(backend, rays), slab, target[at].shape, adjoint=False)
                for at, rays in chunks
            )
            for (at, _), projected in zip(chunks, transfers.drain(launched), strict=True):
                target[at] += projected
            del slab
        return target

    def adjoint(self, projections: np.ndarray) -> np.ndarray:
        backend, target = self._backend, np.empty(self._shapes[1], np.float32)
        for part, chunks in self._slabs:
            slab = backend.xp.zeros(target[part].shape, np.float32)
            fed = transfers.feed([projections[at] for at, _ in chunks], np.float32)
            for (_, rays), chunk in zip(chunks, fed, strict=True):
                slab += project(backend, load(backend, rays), chunk, slab.shape, adjoint=True)
            target[part] = transfers.download(slab)
            del slab, chunk
        return target


def _evenly(length: int, most: float) -> list[slice]:
    size = math.ceil(length / math.ceil(length / max(1, most)))
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def halved_to_fit(reconstruct: Reconstruct) -> Reconstruct:
    """Makes a function of host projections, geometry and grid halve a grid that overfills a GPU."""

    @wraps(reconstruct)
    def fitted(projections: Array, geometry: Geometry, grid: Grid, **options: Any) -> Array:
        slices = grid.shape[0]
        try:
            return reconstruct(projections, geometry, grid, **options)
        except Exception as error:
            if not (out_of_memory(error) and on_host(projections) and slices > 1):
                raise
        # Outside the handler, whose traceback holds on to the arrays.
        volume = np.empty(grid.shape, np.float32)
        for part in _evenly(slices, math.ceil(slices / 2)):
            rows, seen = projections, geometry
            if geometry.independent_slices:
                rows, seen = projections[:, part], geometry.select_rows(part.start, part.stop)
            with sparingly():
                volume[part] = fitted(rows, seen, grid.slab(part.start, part.stop), **options)
        return volume

    return cast(Reconstruct, fitted)
