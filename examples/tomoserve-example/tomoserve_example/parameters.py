"""What a job may say. The docstrings become the help of the page's form and of the REST API."""

from typing import Annotated, Literal

from pydantic import Field

from tomoserve.plugin import IterativeMethod, PreprocessStep


class Landweber(IterativeMethod):
    """Landweber's iteration: gradient descent on the squared residual, with a fixed step."""

    pipeline = "tomoserve_example.landweber:pipeline"
    basic = ("iterations", "relaxation")

    name: Literal["landweber"] = "landweber"
    relaxation: Annotated[float, Field(gt=0, lt=2)] = 1.0
    """Length of the step. The iteration converges for any value below 2."""


class Median(PreprocessStep):
    """A median filter over each projection, against isolated bright or dark pixels."""

    needs = "projections"
    function = "tomoserve_example.median:median"

    size: Annotated[int, Field(ge=2, le=15)] = 3
    """Width and height of the window, in pixels."""
