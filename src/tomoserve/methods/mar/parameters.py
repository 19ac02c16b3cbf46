"""Parameters of `mar`."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from tomoserve.data import Inputs, Volume
from tomoserve.errors import InputError
from tomoserve.spec.base import MAX_ITERATIONS, Coordinate, Demand, Method, Role

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

Index = Annotated[int, Field(ge=0)]
_SMALLEST_SLICE = 8


class Mar(Method):
    """Reduce the streaks of metal in a CT series."""

    roles = {"volume": Role("volume")}
    basic = ("algorithm", "threshold_hu")

    name: Literal["mar"] = "mar"
    algorithm: Literal["optimise", "interpolate", "successive"] = "optimise"
    """`optimise` fits the error of the rays through metal. `interpolate` bridges those rays: quick,
    but it blurs what lies between metals. `successive` is the published method, which can copy
    anatomy from a neighbouring slice."""
    threshold_hu: Literal["auto"] | Annotated[float, Field(ge=200, le=1e6)] = "auto"
    """Everything from this value up is metal. `auto` tells metal from enamel by its streaks."""
    grey_levels: tuple[Coordinate, Coordinate] | None = None
    """The values of air and of soft tissue, for a volume that is not in HU. Default: found in the
    volume's histogram. `[-1000, 0]` says that it is in HU."""
    iterations: Annotated[int, Field(ge=1, le=MAX_ITERATIONS)] | None = None
    """Steps for each slice. Default: 70 for `optimise`, and 10 for `successive`."""
    subsets: Annotated[int, Field(ge=1, le=360)] = 8
    """For `successive`: subsets of OS-EM's 360 views. 1 is ML-EM."""
    reference_slice: Index | None = None
    """For `successive`: the clean slice to start from, counted from 0. Default: those next to the
    metal."""
    direction: Literal["both", "up", "down"] = "both"
    """For `successive`: work towards higher slice numbers, towards lower ones, or both."""
    region: tuple[Index, Index, Index, Index] | None = None
    """For `successive`: the only pixels to change, as first row, first column, height, width."""

    def unused(self, job: "Job", inputs: Inputs) -> dict[str, str]:
        unused = super().unused(job, inputs)
        if self.algorithm == "interpolate":
            unused["method.iterations"] = "the algorithm interpolate does not iterate"
        return unused

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        volume = inputs.one("volume", Volume)
        if len(volume.shape) != 3:
            raise InputError(
                "mar takes one CT, and this volume has phases. Choose one in read.volume.phase.",
                "read.volume.phase",
            )
        if volume.unit == "1/mm":
            raise InputError(
                "mar needs a CT in HU, and this volume is in 1/mm. Reconstruct it with "
                "output.water_per_mm.",
                "inputs.volume",
            )
        if self.grey_levels and self.grey_levels[1] - self.grey_levels[0] < 1e-9:
            raise InputError(
                "grey_levels are the value of air and then the higher one of soft tissue.",
                "method.grey_levels",
            )
        slices, height, width = volume.shape
        if min(height, width) < _SMALLEST_SLICE:
            raise InputError(
                f"Slices of {height} x {width} pixels are too small for mar. Check the axis order.",
                "inputs.volume",
            )
        for name in ("subsets", "reference_slice", "direction", "region"):
            stated = getattr(self, name) != type(self).model_fields[name].default
            if stated and self.algorithm != "successive":
                raise InputError(f"{name} is only for the algorithm successive.", f"method.{name}")
        if self.reference_slice is not None and self.reference_slice >= slices:
            raise InputError(
                f"reference_slice is {self.reference_slice}, and the slices are 0 to {slices - 1}.",
                "method.reference_slice",
            )
        if self.region:
            top, left, rows, columns = self.region
            if min(rows, columns) < 2 or top + rows > height or left + columns > width:
                raise InputError(
                    f"region (first row, first column, height, width) must lie within the "
                    f"{height} x {width} pixels of a slice, and be at least 2 x 2.",
                    "method.region",
                )
        whole = 12 * math.prod(volume.shape) if self.algorithm == "successive" else 0
        return Demand(volume.shape, whole + 300 * min(slices, 8) * max(height, width) ** 2)
