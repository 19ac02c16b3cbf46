"""`project`: a simulated scan of a volume."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tomoserve.data import Inputs, Scan, Stack, Unit, Volume
from tomoserve.geometry import Grid
from tomoserve.methods.common.slices import read_slices
from tomoserve.methods.project.parameters import Project, resolve_projection
from tomoserve.projection.projector import Projector, SlabProjector
from tomoserve.resolve import describe_geometry, describe_grid
from tomoserve.runtime.contract import Context, Outcome, PartResult, Plan
from tomoserve.runtime.slabs import SLICE_GROUP, cut
from tomoserve.spec.job import Job
from tomoserve.threads import map_threads

_WATER_PER_MM = 0.02  # at about 60 keV
_CONE_VIEWS = 64  # between two reports of progress


def prepare(job: Job, inputs: Inputs, context: Context) -> Plan:
    volume, method = inputs.one("volume", Volume), cast(Project, job.method)
    geometry, grid = resolve_projection(job, volume)
    warn, cone = context.monitor.warn, not geometry.independent_slices
    if not (unit := method.unit or volume.unit):
        unit = _guess_unit(volume)
        warn(f"The volume's unit is not stated: assumed {unit}. Set method.unit.")
    if volume.spacing_mm is None and job.grid.voxel_mm is None:
        warn("The voxel size is not stated: assumed 1 mm. Set grid.voxel_mm.")
    if cone and not _evenly_stacked(volume):
        warn("The slices are tilted or unevenly spaced, and are projected as an even stack.")
    water = (
        method.water_per_mm or job.output.water_per_mm or _WATER_PER_MM if unit == "HU" else None
    )
    filled = {
        "method": method.model_copy(update={"unit": unit, "water_per_mm": water}),
        "geometry": describe_geometry(geometry),
        "grid": describe_grid(grid),
    }
    axis = 0 if cone else 1
    length = geometry.shape[axis]
    parts = cut(
        length,
        context,
        bytes_each=(32 * math.prod(geometry.shape) + 12 * math.prod(grid.shape) * axis) / length,
        updates_each=math.prod(grid.shape) * geometry.shape[0] / length,
    )
    return Plan(job=job.model_copy(update=filled), shape=geometry.shape, parts=parts, axis=axis)


def compute(plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context) -> PartResult:
    volume, method = inputs.one("volume", Volume), cast(Project, plan.job.method)
    geometry, grid = resolve_projection(plan.job, volume)
    first, last = part
    shape = list(plan.shape)
    shape[plan.axis] = last - first
    result = np.empty(shape, np.float32)
    layers = np.moveaxis(result, plan.axis, 0)
    whole = None if plan.axis else _attenuation(volume, 0, grid.shape[0], grid, method)
    batch = SLICE_GROUP if whole is None else _CONE_VIEWS
    for start in range(first, last, batch):
        context.monitor.progress("projecting", start - first, last - first)
        stop = min(start + batch, last)
        if whole is None:
            rows = geometry.select_rows(start, stop)
            projector = SlabProjector(rows, grid.slab(start, stop), [context.device])
            done = projector.forward(_attenuation(volume, start, stop, grid, method))
        else:
            views = geometry.select_views(slice(start, stop))
            done = Projector(views, grid, device=context.device).forward(whole)
        layers[start - first : stop - first] = np.moveaxis(done, plan.axis, 0)
        if method.photons:
            map_threads(lambda k: _expose(layers[k - first], k, method), range(start, stop))
    context.monitor.preview(lambda: result[0] if plan.axis == 0 else layers[len(layers) // 2])
    context.monitor.progress("projecting", last - first, last - first)
    return PartResult(result)


def finish(
    plan: Plan,
    inputs: Inputs,
    result: Stack,
    findings: Sequence[Mapping[str, Any]],
    context: Context,
) -> Outcome:
    geometry, _ = resolve_projection(plan.job, inputs.one("volume", Volume))
    stated = plan.job.geometry.model_dump(exclude_none=True, exclude={"views", "rows", "columns"})
    if geometry.regular:
        stated["angles_deg"] = geometry.angles_deg.tolist()
    photons = cast(Project, plan.job.method).photons
    return Outcome(
        Scan(
            projections=result,
            geometry=stated,
            signal="counts" if photons else "line_integrals",
            photons=photons,
        )
    )


def _guess_unit(volume: Volume) -> Unit:
    middle = volume.shape[0] // 2
    return "HU" if read_slices(volume, middle, middle + 1).min() < -500 else "1/mm"


def _evenly_stacked(volume: Volume) -> bool:
    if (placement := volume.placement) is None or volume.shape[0] < 2:
        return True
    steps = np.diff(placement.positions_mm, axis=0)
    normal = np.cross(placement.x_direction, placement.y_direction)
    even = normal * np.mean(steps @ normal)
    return bool(np.abs(steps - even).max() <= 0.02 * np.linalg.norm(even))


def _attenuation(volume: Volume, start: int, stop: int, grid: Grid, method: Project) -> np.ndarray:
    slices = read_slices(replace(volume, unit=method.unit), start, stop)
    if method.unit == "HU":
        slices = np.maximum(slices / 1000 + 1, 0) * cast(float, method.water_per_mm)
    if slices.shape[1:] == grid.shape[1:]:
        return slices
    from scipy.ndimage import zoom

    factors = np.divide(grid.shape[1:], slices.shape[1:])
    return np.stack([zoom(s, factors, order=1, mode="nearest", grid_mode=True) for s in slices])


def _expose(layer: np.ndarray, index: int, method: Project) -> None:
    """Turn one row's or view's line integrals into counts, from a random stream of its own."""
    expected = np.exp(-np.maximum(layer, -10), dtype=np.float64) * method.photons
    layer[...] = np.random.default_rng([method.seed, index]).poisson(expected)
