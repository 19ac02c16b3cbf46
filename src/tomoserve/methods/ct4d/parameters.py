"""Parameters of `ct4d`."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from tomoserve.data import Inputs, Mesh, Volume
from tomoserve.errors import InputError
from tomoserve.methods.ct4d.motion.moving import Motion, motion_of
from tomoserve.spec.base import Demand, Method, Role
from tomoserve.spec.reading import Name

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

Sigma = Annotated[float, Field(ge=0, le=100)]


class Ct4d(Method):
    """A CT for each phase of a finite-element motion, from one CT at rest."""

    roles = {"volume": Role("volume"), "mesh": Role("mesh")}
    basic = ("length_unit", "axes", "sigma_mm")

    name: Literal["ct4d"] = "ct4d"
    displacement: Name | None = None
    """Node field that holds the displacements. Default: found by its name or shape."""
    length_unit: Literal["mm", "cm", "m"] = "mm"
    """Unit of the mesh's coordinates and displacements."""
    axes: Literal["LPS", "RAS"] = "LPS"
    """Patient axes of the mesh: LPS as in DICOM, or RAS as in NIfTI."""
    accumulation: Literal["total", "incremental"] = "total"
    """Whether each step's displacement is from rest, or from the step before."""
    density: Literal["exact", "incremental"] = "exact"
    """`exact` divides by the change of volume. `incremental` is the published first-order update,
    which loses mass."""
    steps: Annotated[int, Field(ge=1, le=10_000)] = 1
    """Updates of the `incremental` density from one phase to the next."""
    hu_slope: Annotated[float, Field(ge=1e-3, le=1e6)] = 1000.0
    """HU per g/cm3, in the scanner's line `HU = hu_slope * density + hu_intercept`."""
    hu_intercept: Annotated[float, Field(ge=-1e6, le=1e6)] = -1000.0
    """HU of zero density."""
    sigma_mm: Sigma | tuple[Sigma, Sigma, Sigma] = 0.0
    """Gaussian blur of the moved tissue: one value, or three along slice, y and x. A real CT is
    blurred already, so this is for phantoms and density maps."""

    def motion(self, inputs: Inputs) -> Motion:
        """The mesh's motion on the CT's grid, as these parameters read it."""
        return motion_of(
            inputs.one("mesh", Mesh),
            inputs.one("volume", Volume),
            field=self.displacement,
            length_unit=self.length_unit,
            axes=self.axes,
            summed=self.accumulation == "incremental",
        )

    def unused(self, job: "Job", inputs: Inputs) -> dict[str, str]:
        own = {"method.steps": "the density is exact"} if self.density == "exact" else {}
        return super().unused(job, inputs) | own

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        volume = inputs.one("volume", Volume)
        if len(volume.shape) != 3:
            raise InputError(
                "ct4d starts from one CT, and this volume has phases. Choose the one at rest in "
                "read.volume.phase.",
                "read.volume.phase",
            )
        if volume.unit == "1/mm":
            raise InputError(
                "ct4d needs a CT in HU, and this volume is in 1/mm. Reconstruct it with "
                "output.water_per_mm.",
                "inputs.volume",
            )
        motion = self.motion(inputs)
        motion.check_not_inverted()
        memory = 48 * math.prod(volume.shape) + 1200 * len(motion.tetrahedra.corners)
        return Demand((len(motion.phases), *volume.shape), memory + 3 * motion.phases.nbytes)
