"""The `geometry` and `grid` parts of a job."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from tomoserve.errors import InputError
from tomoserve.spec.base import Coordinate, Length, Spec

MAX_VIEWS = 200_000
MAX_SIDE = 32_768
Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]


def _twelve_a_view(given: Any) -> Any:
    """One plain refusal, in place of one for every view. Four triples are taken too."""
    try:
        table = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape[1:] not in ((12,), (4, 3)):
        raise ValueError(
            "Give a list with twelve numbers for each view: the source, the detector's middle, the "
            "step to the next column and the step to the next row, each as x, y and z"
        )
    return table.reshape(-1, 12).tolist()


Vectors = Annotated[
    list[Annotated[list[Coordinate], Field(min_length=12, max_length=12)]],
    Field(min_length=1, max_length=MAX_VIEWS),
    BeforeValidator(_twelve_a_view),
]


class AngleSteps(Spec):
    """Evenly spaced angles."""

    start: Coordinate = 0.0
    """Angle of the first view, in degrees."""
    step: Coordinate
    """Degrees from one view to the next; negative for a descending scan."""


class GeometrySpec(Spec):
    """How the scan was taken. What is left out comes from the file, then from defaults."""

    beam: Literal["parallel", "fan", "cone"] | None = None
    """Shape of the beam. Default: fan or cone where distances are given, else parallel."""
    angles_deg: (
        Annotated[list[Coordinate], Field(min_length=1, max_length=MAX_VIEWS)] | AngleSteps | None
    ) = None
    """Angle of each view, as a list or a start and a step. Default: 180 degrees for a parallel
    beam, 360 for the others."""
    pixel_mm: Length | None = None
    """Width of a detector pixel, measured on the detector. Default: 1."""
    row_mm: Length | None = None
    """Height of a detector row. Default: `pixel_mm`."""
    source_to_axis_mm: Length | None = None
    """Distance from the source to the rotation axis."""
    source_to_detector_mm: Length | None = None
    """Distance from the source to the detector."""
    detector: Literal["flat", "curved"] | None = None
    """Each row of a curved detector is an arc about the source. Default: flat."""
    axis_column: Coordinate | Literal["auto"] | None = None
    """The centre of rotation: the column onto which the axis projects, counted from 0. Default:
    found from the data."""
    axis_tilt_deg: Annotated[float, Field(ge=-15, le=15)] | Literal["auto"] | None = None
    """Lean of the rotation axis in the detector's plane, which is taken out of the projections.
    Positive where the axis lies at higher columns in the first row than in the last. Default:
    found from the data."""
    centre_row: Coordinate | None = None
    """Cone beam: the row level with the source, counted from 0. Default: the middle."""
    feed_mm: Coordinate | None = None
    """Helical cone beam: the table feed in each 360 degrees, which sets the pitch. Default: 0, a
    circle."""
    mid_angle_deg: Coordinate | None = None
    """Helical cone beam: the angle at which the source passes z = 0. Default: halfway through."""
    vectors: Vectors | None = Field(default=None, exclude_if=lambda vectors: vectors is None)
    """Any trajectory, in place of angles, sizes and distances. Twelve numbers a view, as four
    triples of x, y and z in mm: the source (for a parallel beam, the rays' direction), the
    detector's middle, the step to the next column, and the step to the next row."""
    views: Annotated[int, Field(ge=1, le=MAX_VIEWS)] | None = None
    """Number of views; needed only when projecting."""
    rows: Side | None = None
    """Number of detector rows; needed only when projecting."""
    columns: Side | None = None
    """Number of detector columns; needed only when projecting."""


class GridSpec(Spec):
    """The voxels to reconstruct. The default covers the field of view at the detector's
    resolution."""

    shape: tuple[Side, Side, Side] | None = None
    """Voxels along slice, y and x."""
    voxel_mm: Length | None = None
    """Voxel size within a slice. Default: the grid spans the field of view."""
    slice_mm: Length | None = None
    """Distance between slices. Default: `voxel_mm` for a cone beam, else the row height."""
    centre_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None
    """The z, y and x of the grid's middle. Default: on the rotation axis."""
    slices: tuple[Annotated[int, Field(ge=0)], Side] | None = Field(
        default=None, exclude_if=lambda slices: slices is None
    )
    """Reconstruct only the slices from the first number up to, but without, the second. They are
    counted from 0, and have the values that they have in the whole grid. Default: all."""

    def chosen(self, count: int) -> tuple[int, int]:
        """Start and stop of the wanted slices, of a grid that has `count`."""
        start, stop = self.slices or (0, count)
        if not start < stop <= count:
            raise InputError(
                f"grid.slices is [{start}, {stop}], and the grid has {count} slices. Give the "
                f"first slice and the one after the last, such as [{count // 2}, {count // 2 + 1}] "
                "for the middle one.",
                "grid.slices",
            )
        return start, stop
