"""Parameters of `cl`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tomoserve.methods.common.iterative.parameters import Iterations, Reconstruction, Regularised


class Cl(Regularised, Reconstruction):
    """Least squares with the Chambolle-Lions energy: for few views. Keeps edges and soft slopes."""

    basic = ("strength", "texture", "prior_axes")
    copies = (11, 9)

    name: Literal["cl"] = "cl"
    texture: Literal["auto", "keep", "flatten"] = "auto"
    """`keep` is for anatomy and other textured objects: faint lesions survive, with some fine
    noise. `flatten` is the paper's energy, for objects of a few uniform materials.
    `auto` decides from the data."""
    solver: Literal["primal-dual", "conjugate-gradient"] = "primal-dual"
    """`conjugate-gradient` is the solver of Wei et al., and converges far more slowly."""
    iterations: Iterations | None = None
    """Passes over all views. Default: 20 to 60, more for fewer views; 100 for
    `conjugate-gradient`."""
    threshold_per_mm: Annotated[float, Field(gt=0, le=1e12)] | None = None
    """The difference between neighbouring voxels below which the prior smooths, and above which
    it sees an edge. Default: 1% of the object's attenuation for each detector pixel, or more
    with the noise where texture is kept."""
    nonnegative: bool | None = None
    """Keep attenuation at or above zero. Default: true, but for `conjugate-gradient`, which
    cannot."""

    @model_validator(mode="after")
    def _solver_is_able(self) -> Self:
        if self.nonnegative and self.solver == "conjugate-gradient":
            raise ValueError("The solver conjugate-gradient cannot be nonnegative: use primal-dual")
        if self.texture == "keep" and self.solver == "conjugate-gradient":
            raise ValueError("The solver conjugate-gradient cannot keep texture: use primal-dual")
        return self

    def gpu_copies(self, cone: bool) -> tuple[float, float]:
        if self.solver == "conjugate-gradient":
            return 4.4, 4.6
        return 6 + cone + self.couples_slices + (self.texture != "flatten"), 13.6
