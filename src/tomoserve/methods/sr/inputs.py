"""From a job's inputs to the coarse whole, and each region on a grid aligned with it."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import cast

import numpy as np
from scipy import ndimage

from tomoserve.data import Inputs, Scan, Volume
from tomoserve.geometry import ConeBeam, Grid
from tomoserve.methods.common import scans
from tomoserve.methods.sr.parameters import Sr
from tomoserve.methods.sr.regions import zoom
from tomoserve.methods.sr.regions.sites import CoarseGrid, Site, ZoomRegion, zoom_site
from tomoserve.methods.sr.resample import REACH, read_block
from tomoserve.methods.sr.volumes import Values
from tomoserve.resolve import describe_geometry, resolve_grid
from tomoserve.runtime.contract import Context
from tomoserve.spec.geometry import GridSpec
from tomoserve.spec.job import Job

Render = Callable[[Site, int], np.ndarray]
"""Gives the voxels of a site's box, so many times finer, in the job's unit."""


@dataclass(frozen=True)
class TrainingInputs:
    """`regions` are the job's entries, filled in. `examined` is there where the whole is a scan."""

    whole: Volume
    frame: CoarseGrid
    sites: list[Site]
    renders: list[Render]
    regions: list[ZoomRegion]
    examined: scans.ExaminedScan | None = None
    repaired: Counter[str] = field(default_factory=Counter)


def open_training_inputs(job: Job, inputs: Inputs, context: Context) -> TrainingInputs:
    """Reconstructs the whole where it is a scan. No region is read yet."""
    method = cast(Sr, job.method)
    stated = method.regions_for(inputs)
    if "scan" in inputs:
        return _from_scans(job, inputs, stated, context)
    whole, sites = inputs.one("volume", Volume), method.volume_sites(inputs)
    renders: list[Render] = [
        partial(_resample, Values(fine, job), CoarseGrid.of(whole), context)
        for fine in inputs.every("region", Volume)
    ]
    return TrainingInputs(whole, CoarseGrid.of(whole), sites, renders, list(_placed(stated, sites)))


def _placed(regions: list[ZoomRegion], sites: list[Site]) -> Iterator[ZoomRegion]:
    for region, site in zip(regions, sites, strict=True):
        yield region.model_copy(update={"centre_mm": tuple(site.centre_mm.tolist())})


def _from_scans(
    job: Job, inputs: Inputs, stated: list[ZoomRegion], context: Context
) -> TrainingInputs:
    examined = scans.examine_input(job, inputs, context)
    grid, frame, beam = (
        examined.grid,
        CoarseGrid.of(examined.grid),
        cast(ConeBeam, examined.geometry),
    )
    measured = examined.read()
    repaired = Counter(measured.findings["repaired"])
    attenuation = zoom.fdk(measured, grid, context, "reconstructing the whole")
    surroundings = zoom.Surroundings(attenuation, grid, beam)
    # What a stated grid leaves out is in the zoomed scans all the same.
    if stated and (seen := resolve_grid(GridSpec(), beam)) != grid:
        around = zoom.fdk(measured, seen, context, "reconstructing the surroundings")
        surroundings = zoom.Surroundings(around, seen, beam)

    def render(zoomed: scans.ExaminedScan, first: Site, site: Site, factor: int) -> np.ndarray:
        readings = zoomed.read()
        if site is first:
            repaired.update(readings.findings["repaired"])
        inside = surroundings.subtract_from(readings, site.centre_mm, context)
        fine = zoom.fdk(
            inside, region_grid(site, frame, factor), context, "reconstructing a region"
        )
        return scans.in_result_unit(fine, job)

    sites: list[Site] = []
    renders: list[Render] = []
    filled = []
    for number, (region, scan) in enumerate(zip(stated, inputs.every("zoom", Scan), strict=True)):
        zoomed = zoom.examine_zoom(number, region, scan, examined, context.monitor)
        sites.append(zoom_site(number, region, cast(ConeBeam, zoomed.geometry), frame))
        renders.append(partial(render, zoomed, sites[-1]))
        filled.append(region.model_copy(update={"geometry": describe_geometry(zoomed.geometry)}))
    whole = scans.placed(
        scans.in_result_unit(attenuation, job),
        grid,
        unit="1/mm" if job.output.water_per_mm is None else "HU",
        description="Reconstructed by fbp",
    )
    return TrainingInputs(
        whole, frame, sites, renders, list(_placed(filled, sites)), examined, repaired
    )


def region_grid(site: Site, frame: CoarseGrid, factor: int) -> Grid:
    """The fine voxels of a site's box, in the frame of its zoomed scan."""
    start, stop = site.box(frame)
    return Grid(
        shape=tuple((stop - start) * factor),
        voxel_mm=frame.spacing_mm[-1] / factor,
        slice_mm=frame.spacing_mm[0] / factor,
        centre_mm=tuple(frame.offset_mm((start + stop) / 2 - frame.locate(site.centre_mm))),
    )


def _resample(
    values: Values, frame: CoarseGrid, context: Context, site: Site, factor: int
) -> np.ndarray:
    """A region volume on the aligned grid, by cubic splines along each axis that is off it."""
    start, stop = site.box(frame)
    first = (start + 0.5 / factor - frame.locate(site.centre_mm)) * site.ratios
    first += (np.array(values.shape) - 1) / 2
    last = first + (stop - start) * site.ratios
    corner = np.maximum(first - REACH, 0).astype(int)
    block = read_block(values, corner, np.minimum(last + REACH, values.shape).astype(int))
    for axis, count in enumerate((stop - start) * factor):
        context.monitor.progress("aligning a region", axis, 3)
        places = first[axis] - corner[axis] + np.arange(count) * site.ratios[axis] / factor
        block = _interpolate(block, axis, places)
    return block


def _interpolate(block: np.ndarray, axis: int, places: np.ndarray) -> np.ndarray:
    if np.abs(places - places.round()).max() < 1e-3:
        return block.take(places.round().astype(int), axis, mode="clip")
    block = ndimage.spline_filter1d(block, axis=axis, output=np.float32, mode="nearest")
    below, total = np.floor(places).astype(int), np.float32(0)
    for tap in range(-1, 3):
        gap = np.abs(places - below - tap)
        weight = (np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3) / 6
        weight = weight.astype(np.float32).reshape(-1, *[1] * (2 - axis))
        total = total + block.take(below + tap, axis, mode="clip") * weight
    return np.asarray(total)
