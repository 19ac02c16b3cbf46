"""Parameters of `tv`."""

from typing import Annotated, Literal

from pydantic import Field

from tomoserve.methods.common.iterative.parameters import (
    Iterations,
    Reconstruction,
    Regularised,
    Subsets,
)


class Tv(Regularised, Reconstruction):
    """Statistical reconstruction with total variation: for low doses, and for few views."""

    basic = ("strength", "prior_axes")
    copies = (11, 9)

    name: Literal["tv"] = "tv"
    solver: Literal["momentum", "adaptive-gradient"] = "momentum"
    """`adaptive-gradient` is the solver of Ozaki et al., and needs many more passes."""
    iterations: Iterations | None = None
    """Passes over all views. Default: 7, and more for fewer views; 25 for `adaptive-gradient`."""
    subsets: Subsets | None = None
    """Groups of views, each of which updates the image. `momentum` starts with so many and halves
    them. Default: from the number of views; 20 for `adaptive-gradient`."""
    likelihood: Literal["poisson", "gaussian"] | None = None
    """`gaussian` is weighted least squares, with weights from the noise that the data show.
    Default: `poisson` for counts and transmission."""
    ray_error: Annotated[float, Field(ge=0, le=1e12)] | None = None
    """The error that voxels make in a line integral. No ray is trusted beyond it, however many
    photons it has; 0 gives the plain likelihood. Default: from the object's contrast."""
    nonnegative: bool = True
    """Keep attenuation at or above zero."""
