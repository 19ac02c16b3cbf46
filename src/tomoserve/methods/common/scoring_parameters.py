"""What a job says about judging its result: a reference volume, and regions."""

from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from tomoserve.data import Inputs, Unit, Volume
from tomoserve.errors import InputError
from tomoserve.geometry import Grid
from tomoserve.spec.base import Coordinate, Length, Method, Role, Spec

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

REFERENCE = {"reference": Role("volume", required=False)}


class Region(Spec):
    """A disc in one slice, placed from the middle of the image."""

    x_mm: Coordinate = 0.0
    """Distance of its centre to the right of the middle."""
    y_mm: Coordinate = 0.0
    """Distance of its centre above the middle."""
    radius_mm: Length
    """Radius within which mean and noise are taken. Keep it clear of edges."""
    edge_mm: Length | None = None
    """Radius of a round insert about the same centre, whose 20-80% edge width is then measured."""
    slice: Annotated[int, Field(ge=0)] | None = None
    """Which slice, counted from 0. Default: the middle one."""


class Scored(Method):
    """A method whose result can be compared with a reference and measured in regions."""

    regions: dict[Annotated[str, Field(min_length=1, max_length=64)], Region] = Field(
        default_factory=dict, max_length=256
    )
    """Circular regions of interest, by name. The report gives each one's mean, noise and SNR, and
    its CNR against the one named `background`."""

    def check_reconstruction(self, job: "Job", inputs: Inputs, grid: Grid) -> None:
        """`check_scoring` for a reconstruction on `grid`."""
        unit: Unit = "HU" if job.output.water_per_mm else "1/mm"
        self.check_scoring(inputs, grid.shape, grid.spacing_mm[1:], unit)

    def check_scoring(
        self, inputs: Inputs, shape: tuple[int, ...], pixel_mm: tuple[float, ...], unit: Unit | None
    ) -> None:
        """Refuse a reference or a region that does not fit a result of `shape` and `unit`."""
        for reference in inputs.every("reference", Volume):
            if reference.shape != shape:
                raise InputError(
                    f"The reference has shape {reference.shape} and the result {shape}. Give a "
                    "reference on the result's grid, or set grid.shape and grid.voxel_mm to the "
                    "reference's.",
                    "inputs.reference",
                )
            if unit and reference.unit not in (None, unit):
                raise InputError(
                    f"The reference is in {reference.unit} and the result in {unit}. A "
                    "reconstruction is in HU where output.water_per_mm is set, and else in 1/mm.",
                    "inputs.reference",
                )
        height, width = shape[1] * pixel_mm[0], shape[2] * pixel_mm[1]
        for name, region in self.regions.items():
            if (region.slice or 0) >= shape[0]:
                fault = f"is in slice {region.slice}, but the slices are 0 to {shape[0] - 1}"
            elif abs(region.x_mm) > width / 2 or abs(region.y_mm) > height / 2:
                fault = (
                    f"lies outside the image of {width:.4g} x {height:.4g} mm. Give x_mm and y_mm "
                    "from the middle of the image"
                )
            elif region.radius_mm < max(pixel_mm):
                fault = f"needs a radius_mm of at least one voxel, {max(pixel_mm):.4g} mm"
            else:
                continue
            raise InputError(f"The region '{name}' {fault}.", f"method.regions.{name}")


def three_axes(volume: Volume) -> tuple[int, int, int]:
    """The shape of the input `volume`, which must not have phases."""
    if len(volume.shape) != 3:
        raise InputError(
            f"The volume has {volume.shape[0]} phases. Choose one with read.volume.phase.",
            "read.volume.phase",
        )
    return (volume.shape[0], volume.shape[1], volume.shape[2])
