"""Scan geometries and the reconstruction grid. docs/geometry.md gives the conventions."""

import math
import operator
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from tomoserve.errors import InputError


def _number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.", name)
    return number


def _length(name: str, value: Any) -> float:
    if (number := _number(name, value)) <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}.", name)
    return number


def _count(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number above 0, not {value!r}.", name)
    return operator.index(value)


def _store(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def _unset(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


@dataclass(frozen=True, kw_only=True)
class Grid:
    """Voxels `[slice, y, x]`, square within a slice.

    `slice_mm` defaults to `voxel_mm`. `centre_mm` is the (z, y, x) of the grid's middle, with the
    rotation axis at y = x = 0 and y pointing up.
    """

    shape: tuple[int, int, int]
    voxel_mm: float = 1.0
    slice_mm: float = math.nan
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("shape", "centre_mm"):
            if np.shape(getattr(self, name)) != (3,):
                raise InputError(f"{name} needs three values: slice, y and x.", name)
        _store(
            self,
            shape=tuple(_count("shape", size) for size in self.shape),
            voxel_mm=_length("voxel_mm", self.voxel_mm),
            slice_mm=_length("slice_mm", self.voxel_mm if _unset(self.slice_mm) else self.slice_mm),
            centre_mm=tuple(_number("centre_mm", value) for value in self.centre_mm),
        )

    @property
    def spacing_mm(self) -> tuple[float, float, float]:
        """Voxel size along (slice, y, x)."""
        return (self.slice_mm, self.voxel_mm, self.voxel_mm)

    @property
    def reach_mm(self) -> float:
        """Distance from the rotation axis to the farthest corner."""
        _, y, x = (
            abs(centre) + size * self.voxel_mm / 2
            for centre, size in zip(self.centre_mm, self.shape, strict=True)
        )
        return math.hypot(x, y)

    def coordinates_mm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The z, y and x of voxel centres along each array axis. y falls with the row index."""
        z, y, x = (np.arange(size) - (size - 1) / 2 for size in self.shape)
        return (
            self.centre_mm[0] + z * self.slice_mm,
            self.centre_mm[1] - y * self.voxel_mm,
            self.centre_mm[2] + x * self.voxel_mm,
        )

    def slab(self, start: int, stop: int) -> Self:
        """The slices `start` to `stop`, in the place that they have in this grid."""
        z = self.centre_mm[0] + (start + stop - self.shape[0]) / 2 * self.slice_mm
        return replace(
            self, shape=(stop - start, *self.shape[1:]), centre_mm=(z, *self.centre_mm[1:])
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Beam:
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
        columns = _count("columns", self.columns)
        axis = (columns - 1) / 2 if _unset(self.axis_column) else self.axis_column
        _store(
            self,
            angles_deg=angles,
            columns=columns,
            rows=_count("rows", self.rows),
            pixel_mm=_length("pixel_mm", self.pixel_mm),
            row_mm=_length("row_mm", self.pixel_mm if _unset(self.row_mm) else self.row_mm),
            axis_column=_number("axis_column", axis),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """Shape of the projections: (views, rows, columns)."""
        return (len(self.angles_deg), self.rows, self.columns)

    @property
    def magnification(self) -> float:
        """Size on the detector of a unit length at the rotation axis."""
        return 1.0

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
    source_to_axis_mm: float
    source_to_detector_mm: float

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("source_to_axis_mm", "source_to_detector_mm"):
            _store(self, **{name: _length(name, getattr(self, name))})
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

    def fan_angles_rad(self, columns: np.ndarray | None = None) -> np.ndarray:
        return np.arctan(self.column_mm(columns) / self.source_to_detector_mm)

    def ray_offsets_mm(self, columns: np.ndarray | None = None) -> np.ndarray:
        return self.source_to_axis_mm * np.sin(self.fan_angles_rad(columns))


@dataclass(frozen=True, kw_only=True, eq=False)
class FanBeam(_PointSource):
    """A fan of rays in each slice. A curved detector is an arc about the source."""

    detector: Literal["flat", "curved"] = "flat"

    def __post_init__(self) -> None:
        if self.detector not in ("flat", "curved"):
            raise InputError(f"detector is 'flat' or 'curved', not {self.detector!r}.", "detector")
        super().__post_init__()

    def fan_angles_rad(self, columns: np.ndarray | None = None) -> np.ndarray:
        if self.detector == "curved":
            return self.column_mm(columns) / self.source_to_detector_mm
        return super().fan_angles_rad(columns)


@dataclass(frozen=True, kw_only=True, eq=False)
class ConeBeam(_PointSource):
    """A cone of rays on a flat detector, along a circle or a helix.

    `centre_row` is the row level with the source, by default `(rows - 1) / 2`. On a helix, source
    and detector rise by `feed_mm` for each 360 degrees, passing z = 0 at `mid_angle_deg`, by
    default halfway between the least and the greatest angle.
    """

    centre_row: float = math.nan
    feed_mm: float = 0.0
    mid_angle_deg: float = math.nan

    def __post_init__(self) -> None:
        super().__post_init__()
        row = (self.rows - 1) / 2 if _unset(self.centre_row) else self.centre_row
        halfway = (self.angles_deg.min() + self.angles_deg.max()) / 2
        _store(
            self,
            centre_row=_number("centre_row", row),
            feed_mm=_number("feed_mm", self.feed_mm),
            mid_angle_deg=_number(
                "mid_angle_deg", halfway if _unset(self.mid_angle_deg) else self.mid_angle_deg
            ),
        )

    def source_z_mm(self) -> np.ndarray:
        """Height of the source in each view."""
        return (self.angles_deg - self.mid_angle_deg) / 360 * self.feed_mm

    def row_heights_mm(self) -> np.ndarray:
        """Detector coordinate v of each row: its height above the source."""
        return (np.arange(self.rows) - self.centre_row) * self.row_mm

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
    if not isinstance(geometry, ConeBeam) and grid.shape[0] != geometry.rows:
        raise InputError(
            f"The grid has {grid.shape[0]} slices and the detector {geometry.rows} rows. In "
            "parallel and fan beam each row is one slice, so the two must be equal.",
            "grid.shape",
        )
    if not isinstance(geometry, ParallelBeam) and grid.reach_mm >= geometry.source_to_axis_mm:
        raise InputError(
            f"The grid reaches {grid.reach_mm:.4g} mm from the axis, so the source, at "
            f"{geometry.source_to_axis_mm:.4g} mm, would pass through it. Make the grid smaller, "
            "or check that voxel_mm and source_to_axis_mm are both in mm.",
            "grid.voxel_mm",
        )
