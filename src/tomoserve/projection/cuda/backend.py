"""The kernels of one GPU."""

import gc
import math
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from tomoserve import transfers
from tomoserve.arrays import Array, on_host
from tomoserve.projection.backend import Shape
from tomoserve.projection.cuda import tuned_pair, vector_pair
from tomoserve.projection.cuda.copies import copy_lines, copy_slopes, group_size
from tomoserve.projection.cuda.launch import ints, launch
from tomoserve.projection.cuda.tuned_pair import DeviceRays
from tomoserve.projection.directions import Directions
from tomoserve.projection.general.faces import Faces
from tomoserve.projection.rays import Rays
from tomoserve.projection.views import Views

# kConeSlices in backproject.cu, and kSlices in helix_backproject.cu.
FDK_GROUP, _HELIX_GROUP = 16, 4
_VOXEL_BLOCK = (32, 8, 1)
# Left free for FFT plans, and for the pool's fragmentation.
_USABLE_SHARE = 0.8


def _voxel_threads(shape: Shape, group: int) -> tuple[int, int, int]:
    return shape[2], shape[1], -(-shape[0] // group)


class CudaBackend:
    def __init__(self, index: int, trust: float = 1.0) -> None:
        import cupy

        self.xp, self._index, self._share = cupy, index, trust * _USABLE_SHARE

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
            pool = self.xp.get_default_memory_pool()
            allowed = (pool.get_limit() or math.inf) - pool.used_bytes()
            return float(self._share * min(free + pool.free_bytes(), max(allowed, 0)))

    def release(self) -> None:
        with self.active():
            self.xp.fft.config.get_plan_cache().clear()
            if (pool := self.xp.get_default_memory_pool()).used_bytes():
                gc.collect()  # Arrays may be left in a cycle.
            pool.free_all_blocks()
            self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def asarray(self, array: Array) -> Array:
        with self.active():
            if on_host(array):
                return transfers.upload(array, np.float32)
            # This also copies from another device.
            return self.xp.asarray(array, dtype=np.float32, order="C")

    def load(self, rays: Rays) -> DeviceRays:
        with self.active():
            return tuned_pair.load(self.xp, rays, self.asarray)

    def forward(self, rays: DeviceRays, volume: Array, shape: Shape) -> Array:
        return tuned_pair.forward(self.xp, rays, volume, shape)

    def adjoint(self, rays: DeviceRays, projections: Array, shape: Shape) -> Array:
        return tuned_pair.adjoint(self.xp, rays, projections, shape)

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
        if views.cone:
            kind, group, copy = "cone", FDK_GROUP, copy_slopes(self.xp, filtered)
        else:
            group = group_size(len(volume))
            kind = "stack" if group > 1 else "slice"
            copy = copy_lines(self.xp, filtered, (1, 0, 2), group)
        launch(
            "backproject",
            f"{kind}_backproject",
            _voxel_threads(volume.shape, group),
            _VOXEL_BLOCK,
            copy,
            volume,
            self.asarray(views.table),
            *map(np.float32, places),
            *ints(*volume.shape, *filtered.shape),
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
            *ints(len(directions.table), *volume.shape, *filtered.shape[1:]),
        )
