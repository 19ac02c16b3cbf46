"""Small scans for the iterative methods, and a way to run a job's steps by hand."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from tomoserve import ConeBeam, FanBeam, Grid, ParallelBeam, phantoms
from tomoserve.data import Inputs, Scan
from tomoserve.resolve import describe_geometry, describe_grid
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context, Monitor
from tomoserve.spec.job import parse_job

WATER = 0.02
BODY = phantoms.Phantom(
    [
        phantoms.ellipse(WATER, (26, 28)),
        phantoms.Ellipsoid(WATER, (12, 7, 7), (1, 8, -10)),
        phantoms.Ellipsoid(-WATER / 2, (9, 5, 8), (-2, -10, 8), 30),
    ]
)
# Every solver of every method on projections.
SOLVERS = {
    "osem": {"name": "osem"},
    "sirt": {"name": "sirt"},
    "cgls": {"name": "cgls"},
    "tv": {"name": "tv"},
    "tv-published": {"name": "tv", "solver": "adaptive-gradient", "subsets": 4},
    "cl": {"name": "cl"},
    "cl-published": {"name": "cl", "solver": "conjugate-gradient"},
}


@cache
def setting(beam="parallel", slices=3, views=24, side=32):
    """A geometry that sees 72 mm, and a grid of 64 mm."""
    voxel = 64 / side
    grid = Grid(shape=(slices, side, side), voxel_mm=voxel, slice_mm=2)
    common = {"columns": side * 9 // 8, "rows": slices, "row_mm": 2}
    turn = np.arange(views) / views
    if beam == "parallel":
        return ParallelBeam(angles_deg=180 * turn, pixel_mm=voxel, **common), grid
    common |= {"source_to_axis_mm": 200, "source_to_detector_mm": 400, "pixel_mm": 2 * voxel}
    if beam in ("fan", "curved"):
        detector = "flat" if beam == "fan" else "curved"
        return FanBeam(angles_deg=360 * turn, detector=detector, **common), grid
    common["row_mm"] = 4
    if beam == "cone":
        return ConeBeam(angles_deg=360 * turn, **common), grid
    return ConeBeam(angles_deg=np.arange(2 * views) * 360 / views, feed_mm=slices, **common), grid


def exact(geometry, phantom=BODY):
    return Scan(projections=phantom.project(geometry, 2), signal="line_integrals")


def noisy(geometry, photons=2000, phantom=BODY):
    counts = np.random.default_rng(1).poisson(photons * np.exp(-phantom.project(geometry, 2)))
    return Scan(projections=counts.astype(np.float32), signal="counts", photons=photons)


def job_for(method, geometry, grid, **fields):
    described = {"geometry": describe_geometry(geometry), "grid": describe_grid(grid)}
    return {"method": method, **described, **fields}


def relative(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


class Recorder(Monitor):
    """Keeps every metric, preview and checkpoint, and resumes from `saved`."""

    def __init__(self, saved=None):
        self.saved, self.points, self.previews, self.checkpoints = saved, {}, [], []

    def metrics(self, iteration, values):
        self.points[iteration] = dict(values)

    def preview(self, image):
        self.previews.append(np.array(image()))

    def checkpoint(self, state):
        host = {k: v.get() if hasattr(v, "get") else np.array(v) for k, v in state().items()}
        self.checkpoints.append(host)

    def restore(self):
        return self.saved


class Planned:
    """A prepared job, whose parts can be computed in any cut. The plan has been through JSON."""

    def __init__(self, job, device="cpu", **roles):
        self.inputs, self.device = Inputs({role: [data] for role, data in roles.items()}), device
        plan = steps.prepare(parse_job(job), self.inputs, Context(folder=Path(), device=device))
        self.plan = type(plan).model_validate_json(plan.model_dump_json())

    def compute(self, part=None, monitor=None):
        context = Context(folder=Path(), device=self.device, monitor=monitor or Monitor())
        part = part or (0, self.plan.shape[self.plan.axis])
        return steps.compute(self.plan, self.inputs, part, context).array

    def joined(self, parts):
        return np.concatenate([self.compute(part) for part in parts], self.plan.axis)


def thinned(scan, views):
    angles = {"angles_deg": scan.geometry["angles_deg"][views]}
    return replace(scan, projections=scan.projections[views], geometry={**scan.geometry, **angles})
