"""A scan's geometry and grid: from the job, then the file, then defaults."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import ValidationError

from tomoserve.data import Scan
from tomoserve.errors import InputError
from tomoserve.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam, check_fit
from tomoserve.spec.base import Demand
from tomoserve.spec.geometry import AngleSteps, GeometrySpec, GridSpec

_BEAMS: dict[str, type[Geometry]] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}
_DISTANCES = ("source_to_axis_mm", "source_to_detector_mm")
_OWN_FIELDS = {
    "parallel": (),
    "fan": (*_DISTANCES, "detector"),
    "cone": (*_DISTANCES, "centre_row", "feed_mm"),
}
# An axis farther than this share of the detector from its middle marks an offset detector.
OFFSET_SHARE = 0.1


@dataclass(frozen=True)
class Setup:
    """A geometry and a grid. Where `find_axis` is set, the axis column is still the middle."""

    geometry: Geometry
    grid: Grid
    find_axis: bool
    warnings: tuple[str, ...]

    def demand(self, *, volumes: float, projections: float, coupled: bool = True) -> Demand:
        """The demand of a method that holds so many copies of its volume and its projections.

        `coupled` says that it cannot cut a cone-beam job into slabs.
        """
        whole = volumes * math.prod(self.grid.shape) + projections * math.prod(self.geometry.shape)
        parts = 1 if coupled and isinstance(self.geometry, ConeBeam) else self.grid.shape[0]
        return Demand(self.grid.shape, int(4 * whole / parts))


def resolve_scan(geometry: GeometrySpec, grid: GridSpec, scan: Scan) -> Setup:
    """Merge what the job states over what the file states, and fill in the rest."""
    try:
        in_file = GeometrySpec.model_validate(dict(scan.geometry))
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        if getattr(geometry, name, None) is None:
            raise InputError(
                f"The file's {name} is not usable. State it in the job.", f"geometry.{name}"
            ) from None
        others = {key: value for key, value in scan.geometry.items() if key != name}
        return resolve_scan(geometry, grid, Scan(projections=scan.projections, geometry=others))
    merged = in_file.model_copy(update={name: v for name, v in geometry if v is not None})
    views, rows, columns = scan.projections.shape
    refuse_foreign_fields(geometry, beam_name(merged, rows))
    built, warnings = build_geometry(merged, (views, rows, columns))
    find_axis = merged.axis_column in (None, "auto")
    return Setup(built, resolve_grid(grid, built), find_axis, warnings)


def beam_name(spec: GeometrySpec, rows: int) -> str:
    if spec.beam:
        return spec.beam
    if spec.source_to_axis_mm is None and spec.source_to_detector_mm is None:
        return "parallel"
    return "cone" if rows > 1 and spec.detector != "curved" else "fan"


def refuse_foreign_fields(stated: GeometrySpec, beam: str) -> None:
    for name in dict.fromkeys(itertools.chain(*_OWN_FIELDS.values())):
        harmless = (None, "flat", 0) if name in ("detector", "feed_mm") else (None,)
        if name not in _OWN_FIELDS[beam] and getattr(stated, name) not in harmless:
            raise InputError(
                f"{name} does not apply to a {beam} beam. Remove it, or change geometry.beam.",
                f"geometry.{name}",
            )


def build_geometry(
    spec: GeometrySpec, shape: tuple[int, int, int]
) -> tuple[Geometry, tuple[str, ...]]:
    """The geometry of projections of `shape`, and a warning for each assumption made."""
    beam, warnings = beam_name(spec, shape[1]), []
    for name, size in zip(("views", "rows", "columns"), shape, strict=True):
        if getattr(spec, name) not in (None, size):
            raise InputError(
                f"geometry.{name} is {getattr(spec, name)}, but the projections have shape "
                f"{shape} (view, row, column).",
                f"geometry.{name}",
            )
    own = {name: value for name in _OWN_FIELDS[beam] if (value := getattr(spec, name)) is not None}
    for name in _DISTANCES:
        if beam != "parallel" and name not in own:
            raise InputError(f"A {beam} beam needs geometry.{name}.", f"geometry.{name}")
    if spec.beam is None:
        warnings.append(f"The beam is not stated: assumed {beam}. Set geometry.beam.")
    if spec.pixel_mm is None:
        warnings.append(
            "The pixel size is not stated: assumed 1 mm, so values are per pixel. "
            "Set geometry.pixel_mm."
        )
    if spec.angles_deg is None:
        span = 180 if beam == "parallel" else 360
        angles = np.arange(shape[0]) * (span / shape[0])
        warnings.append(
            f"The angles are not stated: assumed {shape[0]} even steps over {span} degrees. "
            "Set geometry.angles_deg."
        )
    else:
        angles = _angles(spec.angles_deg, shape)
    common: dict[str, Any] = {
        "pixel_mm": spec.pixel_mm or 1.0,
        "row_mm": spec.row_mm,
        "axis_column": None if spec.axis_column == "auto" else spec.axis_column,
    }
    try:
        built = _BEAMS[beam](angles_deg=angles, rows=shape[1], columns=shape[2], **common, **own)
    except InputError as error:
        raise InputError(str(error), f"geometry.{error.field}") from None
    if not -0.5 <= built.axis_column <= built.columns - 0.5:
        raise InputError(
            f"axis_column {built.axis_column:g} is off the detector, whose columns are 0 to "
            f"{built.columns - 1}. It counts from the first column, not from the middle.",
            "geometry.axis_column",
        )
    return built, tuple(warnings)


def _angles(stated: list[float] | AngleSteps, shape: tuple[int, int, int]) -> np.ndarray:
    views = shape[0]
    if isinstance(stated, AngleSteps):
        angles = stated.start + stated.step * np.arange(views)
    else:
        angles = np.array(stated)
    if len(angles) != views:
        raise InputError(
            f"There are {len(angles)} angles, but the projections have shape {shape} (view, row, "
            f"column). {_order_hint(len(angles), shape)}",
            "geometry.angles_deg",
        )
    span = float(np.ptp(angles))
    if views > 1 and span == 0:
        raise InputError("Every view has the same angle.", "geometry.angles_deg")
    # With the end point or without it, and with a fan's overscan.
    if views > 8 and 0.97 * math.pi <= span * views / (views - 1) and span <= 2.04 * math.pi:
        raise InputError(
            f"The whole scan spans {span:.3g} degrees, so its angles are probably in radians. "
            "Give geometry.angles_deg in degrees (multiply by 57.2958), or put 'rad' in the name, "
            "heading or unit of the file's angles.",
            "geometry.angles_deg",
        )
    return angles


def _order_hint(angles: int, shape: tuple[int, int, int]) -> str:
    if angles == shape[1]:
        order = "row,view,column"
    elif angles == shape[2]:
        order = "column,view" if shape[1] == 1 else "row,column,view"
    elif angles == shape[0] + 1:
        return "Is a view missing, is a heading a number, or does the list add the turn's end?"
    else:
        return "Give one angle for each view."
    return f"The views are probably on another axis: set read.scan.axis_order to '{order}'."


def field_of_view_mm(geometry: Geometry) -> float:
    """Diameter of what the detector sees, with its pixels scaled to the rotation axis."""
    columns = float(geometry.columns)
    off_centre = abs(geometry.axis_column - (columns - 1) / 2)
    full_turn = np.ptp(geometry.angles_deg) * (1 + 2 / len(geometry.angles_deg)) >= 360
    if full_turn and off_centre > OFFSET_SHARE * columns:
        columns = round(columns + 2 * off_centre)
    return columns * geometry.pixel_mm / geometry.magnification


def resolve_grid(spec: GridSpec, geometry: Geometry) -> Grid:
    """The stated grid, completed so that it covers the field of view."""
    width, native = field_of_view_mm(geometry), geometry.pixel_mm / geometry.magnification
    if not isinstance(geometry, ParallelBeam):
        width = min(width, 1.35 * geometry.source_to_axis_mm)  # keeps the corners off the orbit
    voxel = spec.voxel_mm or (width / max(spec.shape[1:]) if spec.shape else native)
    side = max(1, round(width / voxel))
    slices, slice_mm, z = geometry.rows, spec.slice_mm or geometry.row_mm, 0.0
    if isinstance(geometry, ConeBeam):
        slice_mm = spec.slice_mm or voxel
        height = geometry.rows * geometry.row_mm / geometry.magnification
        slices = max(1, round((height + np.ptp(geometry.source_z_mm())) / slice_mm))
        z = float(geometry.row_heights_mm().mean()) / geometry.magnification
    grid = Grid(
        shape=spec.shape or (slices, side, side),
        voxel_mm=voxel,
        slice_mm=slice_mm,
        # A stated shape is centred on the source's plane, as a `Grid` is.
        centre_mm=spec.centre_mm or (0.0 if spec.shape else z, 0.0, 0.0),
    )
    check_fit(geometry, grid)
    describe_grid(grid)
    return grid


def describe_geometry(geometry: Geometry) -> GeometrySpec:
    """`geometry` as a job states it, with every value filled in."""
    beam = next(name for name, kind in _BEAMS.items() if isinstance(geometry, kind))
    names = ("pixel_mm", "row_mm", "axis_column", "rows", "columns", *_OWN_FIELDS[beam])
    angles = geometry.angles_deg
    step = float(angles[1] - angles[0]) if len(angles) > 1 else 0.0
    even = np.array_equal(angles, angles[0] + step * np.arange(len(angles)))
    return GeometrySpec.model_validate(
        {
            "beam": beam,
            "angles_deg": {"start": float(angles[0]), "step": step} if even else angles.tolist(),
            "views": len(angles),
            **{name: getattr(geometry, name) for name in names},
        }
    )


def describe_grid(grid: Grid) -> GridSpec:
    """`grid` as a job states it, with every value filled in."""
    try:
        return GridSpec.model_validate(vars(grid))
    except ValidationError:
        raise InputError(
            f"A grid of {grid.shape} voxels of {grid.voxel_mm:.3g} mm is out of range. Check "
            "that every length is in mm.",
            "grid.voxel_mm",
        ) from None
