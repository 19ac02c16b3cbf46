"""Parameters of `project`."""

import math
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from tomoserve.data import Inputs, Volume
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid, check_fit
from tomoserve.methods.common.scoring_parameters import three_axes
from tomoserve.resolve import beam_name, build_geometry, describe_grid, refuse_foreign_fields
from tomoserve.resolve.vectors import build_vectors, refuse_placing_fields
from tomoserve.spec.base import Demand, Method, Role
from tomoserve.spec.geometry import MAX_SIDE, MAX_VIEWS, AngleSteps, GeometrySpec, GridSpec

if TYPE_CHECKING:
    from tomoserve.spec.job import Job


class Project(Method):
    """Simulate a scan of a volume in the job's geometry, with Poisson noise at a given dose."""

    roles = {"volume": Role("volume")}
    basic = ("photons",)
    gives = "scan"

    name: Literal["project"] = "project"
    photons: Annotated[float, Field(ge=1, le=1e12)] | None = None
    """The dose, as the mean count of an unattenuated ray. The result is then noisy counts.
    Default: exact line integrals."""
    seed: Annotated[int, Field(ge=0, lt=2**53)] = 0
    """Picks the noise. The same seed gives the same counts."""
    unit: Literal["HU", "1/mm"] | None = None
    """Unit of the volume. Default: what its file states, else HU if values fall below -500."""
    water_per_mm: Annotated[float, Field(gt=0, le=1e9)] | None = None
    """Attenuation of water, for a volume in HU. Default: `output.water_per_mm`, else 0.02."""

    def unused(self, job: "Job", inputs: Inputs) -> dict[str, str]:
        filing = ("patient", "study", "series_description", "series_number")
        unused = {f"output.{name}": "projections are not filed as DICOM" for name in filing}
        unused["preprocess"] = "project makes projections, and reads none"
        if job.geometry.axis_tilt_deg not in (0, "auto"):
            unused["geometry.axis_tilt_deg"] = "project simulates an upright axis"
        if not self.photons:
            unused["method.seed"] = "there is no noise without method.photons"
        if (self.unit or inputs.one("volume", Volume).unit) == "1/mm":
            unused["method.water_per_mm"] = unused["output.water_per_mm"] = "the volume is in 1/mm"
        return unused

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        geometry, grid = resolve_projection(job, inputs.one("volume", Volume))
        views, _, columns = geometry.shape
        if not geometry.independent_slices:
            floats = 3 * math.prod(grid.shape) + 8 * geometry.rows * columns
        else:
            floats = 3 * math.prod(grid.shape[1:]) + 8 * views * columns
        return Demand(geometry.shape, 4 * floats)


def resolve_projection(job: "Job", volume: Volume) -> tuple[Geometry, Grid]:
    """The volume's grid, and the job's geometry with a detector that by default sees all of it."""
    grid, spec = _grid(job.grid, volume), job.geometry
    if spec.vectors:
        return _with_vectors(spec, grid), grid
    beam = beam_name(spec, spec.rows or grid.shape[0])
    refuse_foreign_fields(spec, beam)
    if isinstance(spec.angles_deg, list):
        if spec.views not in (None, len(spec.angles_deg)):
            raise InputError(
                f"geometry.views is {spec.views}, but {len(spec.angles_deg)} angles are listed.",
                "geometry.views",
            )
        views = len(spec.angles_deg)
    else:
        turn = 180 if beam == "parallel" else 360
        step = abs(spec.angles_deg.step) if spec.angles_deg else 180 / max(grid.shape[1:])
        views = spec.views or max(1, round(turn / max(step, turn / MAX_VIEWS)))
        if spec.angles_deg is None:
            spec = spec.model_copy(update={"angles_deg": AngleSteps(step=turn / views)})

    # One pixel of the detector is enough to learn the magnification and to check the distances.
    bare = {"beam": beam, "rows": None, "columns": None, "axis_column": None, "pixel_mm": 1e-9}
    probe, _ = build_geometry(spec.model_copy(update=bare), (views, 1, 1))
    check_fit(probe, grid.slab(0, 1))
    pixel = spec.pixel_mm or grid.voxel_mm * probe.magnification
    row_mm = spec.row_mm or (pixel if beam == "cone" else grid.slice_mm)
    width, height = _shadow_mm(spec, probe, grid)
    rows = spec.rows or (math.ceil(height / row_mm) if beam == "cone" else grid.shape[0])
    if beam != "cone" and rows != grid.shape[0]:
        raise InputError(
            f"A {beam} beam has one row for each of the {grid.shape[0]} slices. Leave out "
            "geometry.rows.",
            "geometry.rows",
        )
    columns = spec.columns or math.ceil(width / pixel)
    if max(rows, columns) > MAX_SIDE:
        raise InputError(
            f"The detector would need {rows} x {columns} pixels. Raise geometry.pixel_mm.",
            "geometry.pixel_mm",
        )
    filled = spec.model_copy(update={"beam": beam, "pixel_mm": pixel, "row_mm": row_mm})
    geometry, _ = build_geometry(filled, (views, rows, columns))
    check_fit(geometry, grid)
    return geometry, grid


def _with_vectors(spec: GeometrySpec, grid: Grid) -> Geometry:
    refuse_placing_fields(spec)
    for name in ("rows", "columns"):
        if getattr(spec, name) is None:
            raise InputError(f"Projecting with vectors needs geometry.{name}.", f"geometry.{name}")
    geometry, _ = build_vectors(spec, (len(spec.vectors or ()), spec.rows or 1, spec.columns or 1))
    check_fit(geometry, grid)
    return geometry


def _grid(spec: GridSpec, volume: Volume) -> Grid:
    slices, height, width = three_axes(volume)
    between, down, across = volume.spacing_mm or (spec.voxel_mm or 1.0,) * 3
    # Voxels are square, so oblong pixels are resampled along their longer side.
    voxel = min(down, across)
    shape = (slices, round(height * down / voxel), round(width * across / voxel))
    if spec.shape not in (None, shape):
        raise InputError(
            f"grid.shape is {spec.shape}, but the volume has {shape}. Leave it out.", "grid.shape"
        )
    grid = Grid(
        shape=shape,
        voxel_mm=spec.voxel_mm or voxel,
        slice_mm=spec.slice_mm or between,
        centre_mm=spec.centre_mm or (0.0, 0.0, 0.0),
    )
    describe_grid(grid)
    return grid


def _shadow_mm(spec: GeometrySpec, probe: Geometry, grid: Grid) -> tuple[float, float]:
    """Width and height of a centred detector that catches the grid's shadow in every view."""
    if not probe.divergent:
        return 2 * grid.reach_mm, 0.0
    orbit, distance = probe.orbit_radius_mm, probe.detector_distance_mm
    angle = min(math.asin(grid.reach_mm / orbit), math.radians(55))
    width = 2 * distance * (angle if spec.detector == "curved" else math.tan(angle))
    top = float(np.abs(grid.coordinates_mm()[0]).max()) + grid.slice_mm / 2
    # On a helix, a detector as high as one turn's feed sees every voxel.
    height = min(2 * top, abs(spec.feed_mm or math.inf))
    return width, height * distance / (orbit - min(grid.reach_mm, orbit / 2))
