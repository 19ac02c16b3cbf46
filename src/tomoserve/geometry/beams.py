"""Scan geometries. Code asks a geometry what it can do, never which class it is."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Self, TypeAlias

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry.arguments import finite, is_unset, positive, set_fields, whole
from tomoserve.geometry.grid import Grid


@dataclass(frozen=True, kw_only=True, eq=False)
class _Beam:
    divergent: ClassVar[bool] = False
    """Whether the rays come from a point source."""
    independent_slices: ClassVar[bool] = True
    """Whether each slice is seen by one detector row alone."""

    angles_deg: np.ndarray
    columns: int
    rows: int = 1
    pixel_mm: float = 1.0
    row_mm: float = math.nan
    axis_column: float = math.nan

    def __post_init__(self) -> None:
        try:
            angles = np.array(self.angles_deg, dtype=np.float64, ndmin=1)
        except (TypeError, ValueError):
            angles = np.empty(0)
        if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
            raise InputError("angles_deg must be a list of finite angles.", "angles_deg")
        angles.flags.writeable = False
        columns = whole("columns", self.columns)
        axis = (columns - 1) / 2 if is_unset(self.axis_column) else self.axis_column
        set_fields(
            self,
            angles_deg=angles,
            columns=columns,
            rows=whole("rows", self.rows),
            pixel_mm=positive("pixel_mm", self.pixel_mm),
            row_mm=positive("row_mm", self.pixel_mm if is_unset(self.row_mm) else self.row_mm),
            axis_column=finite("axis_column", axis),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """Shape of the projections: (views, rows, columns)."""
        return (len(self.angles_deg), self.rows, self.columns)

    @property
    def magnification(self) -> float:
        """Size on the detector of a unit length at the rotation axis."""
        return 1.0

    @property
    def orbit_radius_mm(self) -> float:
        """Distance from the source to the rotation axis; infinite for parallel rays."""
        return math.inf

    @property
    def detector_distance_mm(self) -> float:
        """Distance from the source to the detector; infinite for parallel rays."""
        return math.inf

    @property
    def curved(self) -> bool:
        """Whether the detector's rows are arcs about the source."""
        return False

    @property
    def feed_per_turn_mm(self) -> float:
        """How far the source moves along the rotation axis in 360 degrees."""
        return 0.0

    @property
    def helical(self) -> bool:
        """Whether the source moves along the rotation axis."""
        return self.feed_per_turn_mm != 0

    @property
    def source_row(self) -> float:
        """The detector row that is level with the source; without a cone, the middle one."""
        return (self.rows - 1) / 2

    def source_z_mm(self) -> np.ndarray:
        """Height of the source in each view."""
        return np.zeros_like(self.angles_deg)

    def row_heights_mm(self) -> np.ndarray:
        """Detector coordinate v of each row: its height above `source_row`."""
        return (np.arange(self.rows) - self.source_row) * self.row_mm

    def column_mm(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Detector coordinate u of the given columns, which may be fractional; default all."""
        columns = np.arange(self.columns) if columns is None else columns
        return (columns - self.axis_column) * self.pixel_mm

    def fan_angles_rad(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Angle between each column's ray and the ray through the axis, rising with u."""
        return np.zeros_like(self.column_mm(columns))

    def ray_offsets_mm(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Signed distance of each column's ray from the rotation axis."""
        return self.column_mm(columns)

    def column_distances_mm(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Distance within the source's plane from the source to each column."""
        aside = self.column_mm(columns)
        return np.hypot(self.detector_distance_mm, 0 * aside if self.curved else aside)

    def select_views(self, views: slice | np.ndarray) -> Self:
        """The same scan with only some views."""
        return replace(self, angles_deg=self.angles_deg[views])

    def select_rows(self, start: int, stop: int) -> Self:
        """The same scan with only detector rows `start` to `stop`."""
        return replace(self, rows=stop - start)


@dataclass(frozen=True, kw_only=True, eq=False)
class ParallelBeam(_Beam):
    """Parallel rays: `u = x cos t + y sin t`. Each detector row is one slice.

    `row_mm` defaults to `pixel_mm`, and `axis_column` to the middle, `(columns - 1) / 2`.
    """


@dataclass(frozen=True, kw_only=True, eq=False)
class _PointSource(_Beam):
    divergent = True

    source_to_axis_mm: float
    source_to_detector_mm: float
    detector: Literal["flat", "curved"] = "flat"

    def __post_init__(self) -> None:
        if self.detector not in ("flat", "curved"):
            raise InputError(f"detector is 'flat' or 'curved', not {self.detector!r}.", "detector")
        super().__post_init__()
        for name in ("source_to_axis_mm", "source_to_detector_mm"):
            set_fields(self, **{name: positive(name, getattr(self, name))})
        if self.source_to_detector_mm < self.source_to_axis_mm:
            raise InputError(
                f"source_to_detector_mm ({self.source_to_detector_mm:g}) is less than "
                f"source_to_axis_mm ({self.source_to_axis_mm:g}). Both are measured from the "
                "source: are they swapped, or is the first one axis to detector?",
                "source_to_detector_mm",
            )
        if np.abs(self.fan_angles_rad(np.array([-0.5, self.columns - 0.5]))).max() > np.pi / 3:
            raise InputError(
                "The detector reaches more than 60 degrees from the central ray. Check that "
                "pixel_mm and source_to_detector_mm are both in mm.",
                "pixel_mm",
            )

    @property
    def magnification(self) -> float:
        return self.source_to_detector_mm / self.source_to_axis_mm

    @property
    def orbit_radius_mm(self) -> float:
        return self.source_to_axis_mm

    @property
    def detector_distance_mm(self) -> float:
        return self.source_to_detector_mm

    @property
    def curved(self) -> bool:
        return self.detector == "curved"

    def fan_angles_rad(self, columns: np.ndarray | None = None) -> np.ndarray:
        ratio = self.column_mm(columns) / self.source_to_detector_mm
        return ratio if self.curved else np.arctan(ratio)

    def ray_offsets_mm(self, columns: np.ndarray | None = None) -> np.ndarray:
        return self.source_to_axis_mm * np.sin(self.fan_angles_rad(columns))


@dataclass(frozen=True, kw_only=True, eq=False)
class FanBeam(_PointSource):
    """A fan of rays in each slice. A curved detector is an arc about the source."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ConeBeam(_PointSource):
    """A cone of rays along a circle or a helix. A curved detector is a cylinder about the source.

    `centre_row` is the row level with the source, by default `(rows - 1) / 2`. On a helix, source
    and detector rise by `feed_mm` for each 360 degrees, passing z = 0 at `mid_angle_deg`, by
    default halfway between the least and the greatest angle.
    """

    independent_slices = False

    centre_row: float = math.nan
    feed_mm: float = 0.0
    mid_angle_deg: float = math.nan

    def __post_init__(self) -> None:
        super().__post_init__()
        row = (self.rows - 1) / 2 if is_unset(self.centre_row) else self.centre_row
        halfway = (self.angles_deg.min() + self.angles_deg.max()) / 2
        set_fields(
            self,
            centre_row=finite("centre_row", row),
            feed_mm=finite("feed_mm", self.feed_mm),
            mid_angle_deg=finite(
                "mid_angle_deg", halfway if is_unset(self.mid_angle_deg) else self.mid_angle_deg
            ),
        )

    @property
    def feed_per_turn_mm(self) -> float:
        return self.feed_mm

    @property
    def source_row(self) -> float:
        return self.centre_row

    def source_z_mm(self) -> np.ndarray:
        return (self.angles_deg - self.mid_angle_deg) / 360 * self.feed_mm

    def select_rows(self, start: int, stop: int) -> Self:
        return replace(self, rows=stop - start, centre_row=self.centre_row - start)


Geometry: TypeAlias = ParallelBeam | FanBeam | ConeBeam


def check_fit(geometry: Geometry, grid: Grid) -> None:
    """Refuse a grid that `geometry` cannot be projected onto."""
    if not (isinstance(geometry, Geometry) and isinstance(grid, Grid)):
        raise InputError(
            "Give a ParallelBeam, FanBeam or ConeBeam and then a Grid, not "
            f"{type(geometry).__name__} and {type(grid).__name__}."
        )
    if geometry.independent_slices and grid.shape[0] != geometry.rows:
        raise InputError(
            f"The grid has {grid.shape[0]} slices and the detector {geometry.rows} rows. In "
            "parallel and fan beam each row is one slice, so the two must be equal.",
            "grid.shape",
        )
    if geometry.divergent and grid.reach_mm >= geometry.orbit_radius_mm:
        raise InputError(
            f"The grid reaches {grid.reach_mm:.4g} mm from the axis, so the source, at "
            f"{geometry.orbit_radius_mm:.4g} mm, would pass through it. Make the grid smaller, "
            "or check that voxel_mm and source_to_axis_mm are both in mm.",
            "grid.voxel_mm",
        )
