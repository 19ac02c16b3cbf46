"""Parameters of `fbp`."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np

from tomoserve.data import Inputs, Scan
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.coverage import sparse_helix
from tomoserve.geometry.near_circle import circle_for_fbp
from tomoserve.methods.common.scoring_parameters import REFERENCE, Scored
from tomoserve.resolve import resolve_scan
from tomoserve.spec.base import Demand, Role

if TYPE_CHECKING:
    from tomoserve.spec.job import Job


class Fbp(Scored):
    """Filtered backprojection, or FDK in a cone beam: the fastest, for well-sampled scans."""

    roles = {"scan": Role("scan"), **REFERENCE}
    basic = ("filter",)

    name: Literal["fbp"] = "fbp"
    filter: Literal["ramp", "shepp-logan", "cosine", "hann"] = "ramp"
    """From the sharpest to the least noisy."""
    clean_corners: bool = False
    """Take what lies outside the field of view to be air, so that the grid's corners come out as
    zero. Otherwise they keep the haze of plain FBP."""

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        setup = resolve_scan(
            job.geometry, job.grid, inputs.one("scan", Scan), job.preprocess.binning
        )
        self.check_reconstruction(job, inputs, setup.grid)
        geometry, grid = on_orbit(setup.geometry, setup.grid)
        if sparse_helix(geometry):
            raise InputError(
                "The views of this helix lie too far apart for fbp. Use tv or cl.", "method.name"
            )
        if geometry.helical:
            return Demand(grid.shape, sum(helix_bytes(geometry, grid)))
        return setup.demand(volumes=2, projections=2, coupled=False)


def on_orbit(geometry: Geometry, grid: Grid) -> tuple[Geometry, Grid]:
    """The circle or helix that a scan follows, at least nearly, and `grid` about its axis."""
    orbit = circle_for_fbp(geometry).orbit
    return orbit.geometry, orbit.local(grid)


def helix_bytes(geometry: Geometry, grid: Grid) -> tuple[int, int]:
    """The memory that any slab of a helix needs, and what each of its slices adds."""
    row, feed = geometry.row_mm / geometry.magnification, abs(geometry.feed_per_turn_mm)
    scan = 4 * math.prod(geometry.shape)
    per_mm = scan / max(float(np.ptp(geometry.source_z_mm())), row)
    # The views that see a slice, and a turn while it is corrected.
    cone = geometry.rows * row * (1 + grid.reach_mm / geometry.orbit_radius_mm)
    least = min(2 * scan, per_mm * (cone + 3 * feed))
    thin = max(1, round(grid.slice_mm / row))
    return int(least), int(4 * (thin + 1) * math.prod(grid.shape[1:]) + per_mm * grid.slice_mm)
