"""The kernels of one GPU."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve import transfers
from tomoserve.arrays import Array, on_host
from tomoserve.projection.backend import Shape
from tomoserve.projection.cuda import vector_pair
from tomoserve.projection.cuda.launch import launch
from tomoserve.projection.directions import Directions
from tomoserve.projection.general.faces import Faces
from tomoserve.projection.rays import RUN, Rays
from tomoserve.projection.views import Views

# kGroup in rays.cuh, and kSlices in backproject.cu and in helix_backproject.cu.
_PAIR_GROUP, _BACKPROJECT_GROUP, _HELIX_GROUP = 4, 8, 4
_WARP = 32
_RAY_BLOCK, _VOXEL_BLOCK = (128, 1), (_WARP, 8, 1)
# Left free for FFT plans, and for the pool's fragmentation.
_USABLE_SHARE = 0.8


def _ints(*values: int) -> tuple[np.int32, ...]:
    return tuple(map(np.int32, values))


def _voxel_threads(shape: Shape, group: int) -> tuple[int, int, int]:
    return shape[2], shape[1], -(-shape[0] // group)


class CudaBackend:
    def __init__(self, index: int) -> None:
        import cupy

        self.xp, self._index = cupy, index

    def active(self) -> AbstractContextManager[Any]:
        device: AbstractContextManager[Any] = self.xp.cuda.Device(self._index)
        return device

    def describe(self) -> str:
        """The card's name and memory."""
        facts = self.xp.cuda.runtime.getDeviceProperties(self._index)
        return f"{facts['name'].decode()}, {facts['totalGlobalMem'] / 2**30:.0f} GiB"

    def free_bytes(self) -> float:
        with self.active():
            free, _ = self.xp.cuda.runtime.memGetInfo()
            return float(_USABLE_SHARE * (free + self.xp.get_default_memory_pool().free_bytes()))

    def release(self) -> None:
        with self.active():
            self.xp.fft.config.get_plan_cache().clear()
            self.xp.get_default_memory_pool().free_all_blocks()
            self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def asarray(self, array: Array) -> Array:
        with self.active():
            if on_host(array):
                return transfers.upload(array, np.float32)
            # This also copies from another device.
            return self.xp.asarray(array, dtype=np.float32, order="C")

    def load(self, rays: Rays) -> Rays:
        tables = {
            n: self.asarray(getattr(rays, n)) for n in ("edges", "gains", "rises", "obliquity")
        }
        with self.active():
            words = rays.runs.view(np.int32).reshape(len(rays.runs), RUN.itemsize // 4)
            return replace(rays, runs=self.xp.asarray(words), **tables)

    def forward(self, rays: Rays, volume: Array, shape: Shape) -> Array:
        _, rows, columns = shape
        projections = self.xp.zeros(shape, np.float32)
        turned = self.xp.ascontiguousarray(volume.transpose(0, 2, 1))
        # Whole warps to a run, so that the threads of a warp take the same branches.
        pitch = -(-columns // _WARP) * _WARP
        threads = (len(rays.runs) * pitch, -(-rows // _PAIR_GROUP))
        arrays = (volume, turned, projections, rays.runs, rays.edges, rays.gains)
        if not rays.cone:
            sizes = _ints(len(rays.runs), pitch, *volume.shape, columns)
            launch("slice_pair", "slice_forward", threads, _RAY_BLOCK, *arrays, *sizes)
            return projections
        rest = (rays.rises, *_ints(len(rays.runs), pitch), np.float32(rays.source_row))
        sizes = _ints(*volume.shape, rows, columns)
        launch("cone_pair", "cone_forward", threads, _RAY_BLOCK, *arrays, *rest, *sizes)
        projections *= rays.obliquity.reshape(rows, columns)
        return projections

    def adjoint(self, rays: Rays, projections: Array, shape: Shape) -> Array:
        _, rows, columns = projections.shape
        volume, threads = self.xp.empty(shape, np.float32), _voxel_threads(shape, _PAIR_GROUP)
        tables, count = (rays.runs, rays.edges, rays.gains), np.int32(len(rays.runs))
        if not rays.cone:
            rest = (count, np.float32(rays.columns_per_radian), *_ints(*shape, columns))
            arrays = (projections, volume, *tables)
            launch("slice_pair", "slice_adjoint", threads, _VOXEL_BLOCK, *arrays, *rest)
            return volume
        arrays = (projections * rays.obliquity.reshape(rows, columns), volume, *tables)
        places = np.float32(rays.source_row), np.float32(rays.columns_per_radian)
        rest = (count, *places, *_ints(*shape, rows, columns))
        launch("cone_pair", "cone_adjoint", threads, _VOXEL_BLOCK, *arrays, rays.rises, *rest)
        return volume

    def project_faces(self, faces: Faces, source: Array, shape: Shape, adjoint: bool) -> Array:
        project = vector_pair.adjoint if adjoint else vector_pair.forward
        return project(self.xp, faces, source, shape)

    def convolve(self, rows: Array, response: Array, length: int) -> Array:
        spectrum = self.xp.fft.rfft(rows, length)
        spectrum *= response
        return self.xp.fft.irfft(spectrum, length)

    def backproject(self, views: Views, filtered: Array, volume: Array) -> None:
        places = (
            views.axis_column,
            views.columns_per_radian,
            views.centre_row,
            views.first_height,
            views.slice_height,
        )
        launch(
            "backproject",
            "backproject",
            _voxel_threads(volume.shape, _BACKPROJECT_GROUP),
            _VOXEL_BLOCK,
            filtered,
            volume,
            self.asarray(views.table),
            np.int32(views.cone),
            *map(np.float32, places),
            *_ints(*volume.shape, *filtered.shape),
        )

    def backproject_helix(self, directions: Directions, filtered: Array, volume: Array) -> None:
        launch(
            "helix_backproject",
            "helix_backproject",
            _voxel_threads(volume.shape, _HELIX_GROUP),
            _VOXEL_BLOCK,
            filtered,
            volume,
            self.asarray(directions.table),
            self.asarray(directions.helix.packed()),
            *_ints(len(directions.table), *volume.shape, *filtered.shape[1:]),
        )
