"""Launches the matched pair of parallel, fan and cone beams."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomoserve.arrays import Array
from tomoserve.projection.backend import Shape
from tomoserve.projection.cuda.copies import copy_lines, group_size, planes
from tomoserve.projection.cuda.launch import ints, launch
from tomoserve.projection.rays import RUN, Rays

WARP = 32
# What one thread computes, as in cone_pair.cu and slice_pair.cu: rows or slices, and in an adjoint
# neighbouring voxels of a line.
CONE_GROUP = 8
CELLS = {"cone": 4, "slice": 4, "stack": 2}
_RAY_BLOCK, _VOXEL_BLOCK = (128, 1), (WARP, 4, 1)


@dataclass(frozen=True, eq=False)
class DeviceRays:
    """The tables on a device."""

    rays: Rays
    by_axis: dict[int, Array]
    """The runs of each axis that has any."""


def _with_ends(rays: Rays) -> np.ndarray:
    """The runs as `Run` of rays.cuh, with what every thread of an adjoint would else work out."""
    first, count = rays.runs["offset"], rays.runs["count"]
    added = [rays.edges[first], rays.edges[first + count], count / 2 - 0.01]
    fields = rays.runs.view(np.int32).reshape(len(first), RUN.itemsize // 4)
    floats = np.stack(added, 1).astype(np.float32).view(np.int32)
    return np.column_stack([fields, floats, first + count - 1]).astype(np.int32)


def load(xp: Any, rays: Rays, upload: Callable[[Array], Array]) -> DeviceRays:
    """Put the tables on the current device."""
    rays = replace(rays, edges=np.append(rays.edges, np.float32(0)))  # An adjoint reads one ahead.
    tables = {n: upload(getattr(rays, n)) for n in ("edges", "gains", "rises", "obliquity")}
    runs = xp.asarray(_with_ends(rays))
    split = int(np.count_nonzero(rays.runs["axis"] == 0))
    parts = {axis: part for axis, part in enumerate((runs[:split], runs[split:])) if len(part)}
    return DeviceRays(replace(rays, runs=runs, **tables), parts)


def _kind(rays: Rays, slices: int) -> tuple[str, str, int]:
    """The kernels' file, the start of their names, and the slices that share a cell's weights."""
    if rays.cone:
        return "cone_pair", "cone", 1
    group = group_size(slices)
    return "slice_pair", "stack" if group > 1 else "slice", group


def _pitch(columns: int) -> int:
    """Whole warps to a run, so that the threads of a warp take the same branches."""
    return -(-columns // WARP) * WARP


def forward(xp: Any, loaded: DeviceRays, volume: Array, shape: Shape) -> Array:
    """The projections, of `shape`. It holds one more copy of the volume meanwhile."""
    rays, (_, rows, columns), slices = loaded.rays, shape, len(volume)
    stem, kind, group = _kind(rays, slices)
    projections, pitch = xp.zeros(shape, np.float32), _pitch(columns)
    tables: tuple[Any, ...] = rays.edges, rays.gains
    if rays.cone:
        tables += rays.rises, rays.obliquity, np.float32(rays.source_row)
    detector = (rows, columns) if rays.cone else (columns,)
    for axis, runs in loaded.by_axis.items():
        lines, length = volume.shape[1 + axis], volume.shape[2 - axis]
        launch(
            stem,
            f"{kind}_forward",
            (len(runs) * pitch, -(-rows // (CONE_GROUP if rays.cone else group))),
            _RAY_BLOCK,
            copy_lines(xp, volume, (0, 1 + axis, 2 - axis), group),
            projections,
            runs,
            *tables,
            *ints(len(runs), pitch, slices, lines, length, *detector),
        )
    return projections


def adjoint(xp: Any, loaded: DeviceRays, projections: Array, shape: Shape) -> Array:
    """The volume, of `shape`. It holds one more copy of the projections meanwhile."""
    rays, (_, rows, columns), slices = loaded.rays, projections.shape, shape[0]
    stem, kind, group = _kind(rays, slices)
    (count, depth), entries, pitch = planes(rows, group), len(rays.edges), _pitch(columns)
    copy, volume = xp.zeros((count, entries, depth), np.float32), xp.zeros(shape, np.float32)
    arrays = projections, copy, rays.runs, rays.gains, rays.obliquity
    sizes = ints(rays.cone, len(rays.runs), pitch, entries, rows, columns, depth)
    launch("copies", "copy_rays", (len(rays.runs) * pitch, count), _RAY_BLOCK, *arrays, *sizes)
    heights = (rays.rises, np.float32(rays.source_row)) if rays.cone else ()
    for axis, runs in loaded.by_axis.items():
        lines, length = shape[1 + axis], shape[2 - axis]
        launch(
            stem,
            f"{kind}_adjoint",
            (lines, -(-length // CELLS[kind]), -(-slices // (CONE_GROUP if rays.cone else group))),
            _VOXEL_BLOCK,
            copy,
            volume,
            runs,
            rays.edges,
            *heights,
            np.float32(rays.columns_per_radian),
            np.int32(len(runs)),
            np.int64(copy.strides[0] if rays.cone else entries),
            *ints(slices, lines, length, *[rows] * rays.cone),
        )
    return volume
