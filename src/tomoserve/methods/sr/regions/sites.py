"""Where each region lies in the whole, and how much finer it is."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self, cast

import numpy as np
from pydantic import Field

from tomoserve.data import Scan, Volume
from tomoserve.errors import InputError
from tomoserve.geometry import ConeBeam, Geometry, Grid
from tomoserve.methods.sr.network.card import MAX_FACTOR
from tomoserve.resolve import describe_geometry, resolve_scan
from tomoserve.spec.base import Coordinate, Spec
from tomoserve.spec.geometry import MAX_SIDE, GeometrySpec, GridSpec

MIN_SIDE = 8
"""Coarse voxels. Less leaves too little to register, to train on and to hold out."""
_RATIO_TOLERANCE = 0.25
# y points up, against the row index.
_SENSE = np.array([1, -1, 1])

_RegionSide = Annotated[int, Field(ge=MIN_SIDE, le=MAX_SIDE)]


class ZoomRegion(Spec):
    """One part of the object that was seen at the higher resolution."""

    centre_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None
    """Its z, y and x in the whole. For a `zoom` scan: the point that lay on the rotation axis,
    level with the source. For a `region` volume: its middle, from the middle of `volume`.
    Default: from the positions that both volumes state, else 0, 0, 0."""
    geometry: GeometrySpec = GeometrySpec()
    """How its `zoom` scan was taken. What neither this nor the file states is as in the whole
    scan, except `source_to_axis_mm` and `axis_column`."""
    shape: tuple[_RegionSide, _RegionSide, _RegionSide] | None = None
    """The most to use of it, in voxels of the whole. Default: all that was seen."""


@dataclass(frozen=True)
class CoarseGrid:
    """The coarse voxels. Unlike a `Grid`, they may be oblong within a slice."""

    shape: tuple[int, ...]
    spacing_mm: tuple[float, float, float]
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @classmethod
    def of(cls, whole: Grid | Volume) -> Self:
        centre = whole.centre_mm if isinstance(whole, Grid) else (0.0, 0.0, 0.0)
        return cls(whole.shape, whole.spacing_mm or (1.0, 1.0, 1.0), centre)

    def offset_mm(self, voxels: np.ndarray) -> np.ndarray:
        """The z, y and x of a step along the array's axes."""
        return np.asarray(voxels * _SENSE * self.spacing_mm)

    def locate(self, point_mm: np.ndarray) -> np.ndarray:
        """A point in voxels from the array's first corner, so voxel i spans i to i + 1."""
        steps = (point_mm - self.centre_mm) / self.offset_mm(np.ones(3))
        return np.asarray(np.divide(self.shape, 2) + steps)


@dataclass(frozen=True)
class Site:
    """A region in its place: a box from `low_mm` to `high_mm` about `centre_mm`, all (z, y, x).

    `ratios` are the coarse voxel's size over the finest that the region resolves.
    """

    number: int
    centre_mm: np.ndarray
    low_mm: np.ndarray
    high_mm: np.ndarray
    ratios: np.ndarray
    most: tuple[int, int, int] | None

    @property
    def field(self) -> str:
        return f"method.regions.{self.number}"

    def moved(self, by_mm: np.ndarray) -> Self:
        return replace(self, centre_mm=self.centre_mm + by_mm)

    def box(self, frame: CoarseGrid) -> tuple[np.ndarray, np.ndarray]:
        """Start and stop of the coarse voxels that lie wholly in the region."""
        corners = np.sort(
            [frame.locate(self.centre_mm + c) for c in (self.low_mm, self.high_mm)], 0
        )
        inner = np.array([np.ceil(corners[0] - 0.01), np.floor(corners[1] + 0.01)])
        if np.ptp(inner, axis=0).min() < MIN_SIDE:
            raise InputError(
                f"Region {self.number} spans only {np.ptp(corners, axis=0).min():.1f} voxels of "
                f"the whole along one axis, and training needs {MIN_SIDE} whole ones.",
                self.field,
            )
        start, stop = np.clip(inner, 0, frame.shape).astype(int)
        middle = corners.mean(axis=0)
        if (stop - start).min() < MIN_SIDE or middle.min() < 0 or (middle > frame.shape).any():
            raise self.outside("beyond the edge of the reconstructed volume")
        spare = np.maximum(stop - start - (self.most or stop - start), 0)
        return start + spare // 2, stop - (spare - spare // 2)

    def outside(self, where: str) -> InputError:
        """The refusal of a region that misses the object."""
        z, y, x = self.centre_mm
        return InputError(
            f"Region {self.number}, at z = {z:.4g}, y = {y:.4g}, x = {x:.4g} mm, lies outside the "
            f"object: it is {where}. centre_mm is z, y and x in mm from the middle, with y up.",
            f"{self.field}.centre_mm",
        )

    def factor(self, expected: int | None) -> int:
        """The whole number that the ratios stand for, which must be `expected` where known."""
        nearest = expected or round(float(self.ratios[-1]))
        worst = self.ratios[np.argmax(np.abs(self.ratios - nearest))]
        if abs(worst - nearest) <= _RATIO_TOLERANCE and 2 <= nearest <= MAX_FACTOR:
            return nearest
        wanted = f"{expected}, the factor of this job" if expected else "a whole number"
        raise InputError(
            f"The magnification ratio of region {self.number} to the whole is {worst:.3g}. It must "
            f"be within {_RATIO_TOLERANCE} of {wanted}"
            f"{'' if expected else f' from 2 to {MAX_FACTOR}, the same along every axis'}. "
            "Check the distances and the pixel or voxel sizes of both.",
            self.field,
        )


def circular_cone(geometry: Geometry, field: str) -> ConeBeam:
    """`geometry`, where it is of the only kind that can be zoomed and reprojected."""
    if geometry.independent_slices or geometry.helical or not geometry.regular:
        raise InputError(
            "sr takes circular cone-beam scans. If this is one, state its pixel_mm, "
            "source_to_axis_mm and source_to_detector_mm in geometry. Reconstruct other scans "
            "first, and give the results as 'volume' and 'region'.",
            f"{field}.beam",
        )
    if geometry.curved:
        raise InputError(
            "sr takes scans on a flat detector. Reconstruct this one first, and give the results "
            "as 'volume' and 'region'.",
            f"{field}.detector",
        )
    return cast(ConeBeam, geometry)


def view_radius_mm(geometry: ConeBeam) -> float:
    """Radius of the cylinder that is on the detector in every view."""
    return float(np.abs(geometry.ray_offsets_mm(np.array([-0.5, geometry.columns - 0.5]))).min())


def zoom_geometry(number: int, region: ZoomRegion, zoom: Scan, whole: ConeBeam) -> GeometrySpec:
    """The geometry of a zoomed scan: from the region, then its file, then the whole scan."""
    field, shape = f"method.regions.{number}.geometry", zoom.projections.shape
    stated = {name: value for name, value in region.geometry if value is not None}
    known = {**zoom.geometry, **stated}
    if "source_to_axis_mm" not in known:
        raise InputError(
            f"The zoomed scan of region {number} needs its own source_to_axis_mm.",
            f"{field}.source_to_axis_mm",
        )
    shared = ["beam", "pixel_mm", "source_to_detector_mm"]
    shared += ["row_mm"] * ("pixel_mm" not in known)
    shared += ["angles_deg"] * (shape[0] == whole.shape[0])
    shared += ["centre_row"] * (shape[1] == whole.rows)
    like = describe_geometry(whole)
    return region.geometry.model_copy(
        update={name: getattr(like, name) for name in shared if name not in known}
    )


def zoom_beam(number: int, geometry: GeometrySpec, zoom: Scan) -> ConeBeam:
    """The beam that `zoom_geometry` describes. Refusals name the region's fields."""
    try:
        return circular_cone(resolve_scan(geometry, GridSpec(), zoom).geometry, "geometry")
    except InputError as error:
        message = str(error).replace("read.scan.", "read.zoom.")
        raise InputError(
            f"In the zoomed scan of region {number}: {message}",
            f"method.regions.{number}.{error.field}",
        ) from None


def zoom_site(number: int, region: ZoomRegion, beam: ConeBeam, frame: CoarseGrid) -> Site:
    """The largest box that a zoomed scan sees in every view."""
    radius = view_radius_mm(beam)
    half = (radius - frame.spacing_mm[-1] / 2) / math.sqrt(2)
    heights = beam.row_heights_mm()[[0, -1], None] / beam.source_to_detector_mm
    bottom, top = heights * (beam.source_to_axis_mm + np.array([-radius, radius]))
    return Site(
        number,
        centre_mm=np.array(region.centre_mm or (0.0, 0.0, 0.0)),
        low_mm=np.array([bottom.max(), -half, -half]),
        high_mm=np.array([top.min(), half, half]),
        ratios=np.array([frame.spacing_mm[-1] * beam.magnification / beam.pixel_mm]),
        most=region.shape,
    )


def volume_site(
    number: int, region: ZoomRegion, fine: Volume, whole: Volume, factor: int | None
) -> Site:
    """The place of a reconstructed region. `factor` stands in for voxel sizes that are missing."""
    spacing = np.array(CoarseGrid.of(whole).spacing_mm)
    if fine.spacing_mm and whole.spacing_mm:
        ratios = spacing / fine.spacing_mm
    elif factor:
        ratios = np.full(3, float(factor))
    else:
        raise InputError(
            "The volumes do not both state their voxel size. Set method.factor to how many times "
            "finer the region is.",
            "method.factor",
        )
    if fine.unit and whole.unit and fine.unit != whole.unit:
        raise InputError(
            f"The volume is in {whole.unit} and region {number} in {fine.unit}. Reconstruct both "
            "in the same unit.",
            "inputs.region",
        )
    half = np.divide(fine.shape, 2) * spacing / ratios
    centre = region.centre_mm or _stated_offset_mm(number, fine, whole)
    return Site(number, np.array(centre), -half, half, ratios, region.shape)


def _stated_offset_mm(number: int, fine: Volume, whole: Volume) -> tuple[float, ...]:
    """From the middle of `whole` to that of `fine`, where both state their place."""
    frames = {str(v.headers[0].get("FrameOfReferenceUID")) for v in (fine, whole) if len(v.headers)}
    middles, axes = [], []
    for volume in (whole, fine):
        if not (volume.placement and volume.spacing_mm) or len(frames) > 1:
            return (0.0, 0.0, 0.0)
        first, last = volume.placement.positions_mm[[0, -1]]
        plane = np.array([volume.placement.y_direction, volume.placement.x_direction])
        across = np.subtract(volume.shape[1:], 1) / 2 * volume.spacing_mm[1:]
        middles.append((first + last) / 2 + across @ plane)
        axes.append(np.vstack([(last - first) / (np.linalg.norm(last - first) or 1), plane]))
    if not np.allclose(axes[0], axes[1], atol=0.01):
        raise InputError(
            f"Region {number} is turned against the volume. Reconstruct both on parallel axes.",
            "inputs.region",
        )
    return tuple(np.linalg.lstsq(axes[0].T, middles[1] - middles[0])[0] * _SENSE)
