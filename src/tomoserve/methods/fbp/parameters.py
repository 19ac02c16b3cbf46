"""Parameters of `fbp`."""

from typing import TYPE_CHECKING, Literal

from tomoserve.data import Inputs, Scan
from tomoserve.errors import InputError
from tomoserve.methods.common.scoring_parameters import REFERENCE, Scored
from tomoserve.resolve import resolve_scan
from tomoserve.spec.base import Demand, Role

if TYPE_CHECKING:
    from tomoserve.spec.job import Job


class Fbp(Scored):
    """Filtered backprojection, and FDK for a cone beam: the fastest, for well-sampled scans."""

    roles = {"scan": Role("scan"), **REFERENCE}
    basic = ("filter",)

    name: Literal["fbp"] = "fbp"
    filter: Literal["ramp", "shepp-logan", "cosine", "hann"] = "ramp"
    """From the sharpest to the least noisy."""
    clean_corners: bool = False
    """Take what lies outside the field of view to be air, so that the grid's corners come out as
    zero. Otherwise they keep the haze of plain FBP."""

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        setup = resolve_scan(job.geometry, job.grid, inputs.one("scan", Scan))
        if setup.geometry.helical:
            raise InputError(
                "FDK needs a circular orbit, and this scan is helical. Use cgls, sirt, osem or tv.",
                "method.name",
            )
        self.check_reconstruction(job, inputs, setup.grid)
        return setup.demand(volumes=2, projections=2, coupled=False)
