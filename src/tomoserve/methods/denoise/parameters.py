"""Parameters of `denoise`."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from tomoserve.data import Inputs, Volume
from tomoserve.methods.common.iterative.parameters import Iterations, Regularised, held_slices
from tomoserve.methods.common.scoring_parameters import REFERENCE, three_axes
from tomoserve.spec.base import Demand, Role

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

COPIES = 14
"""How many arrays the size of its slices it holds at once."""


class Denoise(Regularised):
    """Remove noise from images and keep their edges, where there are no projections."""

    roles = {"volume": Role("volume"), **REFERENCE}
    basic = ("strength", "texture", "prior", "prior_axes")

    name: Literal["denoise"] = "denoise"
    texture: Literal["auto", "keep", "flatten"] = "auto"
    """`keep` is for anatomy and other textured objects: faint lesions survive, with some fine
    noise. `flatten` is the plain prior, for objects of a few uniform materials.
    `auto` decides from the data."""
    prior: Literal["tv", "cl"] = "tv"
    """`tv` makes uniform regions flatter. `cl` leaves soft slopes and some fine texture."""
    threshold: Annotated[float, Field(gt=0, le=1e12)] | None = None
    """The difference between neighbouring voxels, in the volume's unit, above which the prior
    sees an edge. Default: from the noise. Plain total variation has none."""
    iterations: Iterations = 10
    """Rounds of five steps. A high strength needs more."""

    def unused(self, job: "Job", inputs: Inputs) -> dict[str, str]:
        rounded = self.prior == "cl" or self.texture == "keep"
        own = {} if rounded else {"method.threshold": "only the prior cl has one, or texture keep"}
        return super().unused(job, inputs) | own

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        volume = inputs.one("volume", Volume)
        shape = three_axes(volume)
        self.check_scoring(inputs, shape, (volume.spacing_mm or (1.0,) * 3)[1:], volume.unit)
        slices = held_slices(shape) if self.couples_slices else 1
        return Demand(shape, 4 * COPIES * slices * shape[1] * shape[2])

    @property
    def gpu_copies(self) -> float:
        """How many copies of a slab it holds on a GPU."""
        return 11.5 + 2 * self.couples_slices + 2 * (self.texture != "flatten")
