"""Any trajectory, as the place of the source and the detector in each view."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry.arguments import set_fields, whole
from tomoserve.geometry.base import Beam

_LARGEST_MM = 1e12
# The least sine of the angle between a detector's two steps, and between it and its central ray.
_LEAST_SINE = 0.02
# Vectors are level where they leave the plane by less than this share of their length.
_LEVEL = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class VectorBeam(Beam):
    """A source and a detector that may lie anywhere in each view.

    Args:
        vectors: Twelve numbers a view, as four triples of x, y and z in mm: the source, the
            detector's middle, the step to the next column, and the step to the next row. This is
            the order of ASTRA's `cone_vec`.
        columns, rows: The detector's pixels.
        beam: With `parallel` the first triple is the rays' direction. With `fan` each row is one
            slice, and the source and the column step must be level. Default: `cone`, but `fan`
            for a single level row.
        detector: `flat`, or `curved` for a cylinder about the source, which the vectors touch in
            its middle. That must move on a circle or a helix.

    Example:
        >>> from tomoserve import VectorBeam
        >>> view = [0, -500, 0,  0, 300, 0,  0.4, 0, 0,  0, 0, 0.4]
        >>> VectorBeam(vectors=[view], rows=256, columns=256).shape
        (1, 256, 256)
    """

    regular = False

    vectors: np.ndarray
    beam: Literal["parallel", "fan", "cone"] | None = None
    detector: Literal["flat", "curved"] = "flat"

    angles_deg: np.ndarray = field(init=False, repr=False)
    pixel_mm: float = field(init=False, repr=False)
    row_mm: float = field(init=False, repr=False)
    axis_column: float = field(init=False, repr=False)
    _distances_mm: tuple[float, float] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if self.beam not in (None, "parallel", "fan", "cone"):
            raise InputError(f"beam is 'parallel', 'fan' or 'cone', not {self.beam!r}.", "beam")
        if self.detector not in ("flat", "curved")[: 1 if self.beam == "parallel" else 2]:
            raise InputError(
                f"detector is 'flat', or with a point source 'curved', not {self.detector!r}.",
                "detector",
            )
        set_fields(
            self,
            vectors=_table(self.vectors),
            rows=whole("rows", self.rows),
            columns=whole("columns", self.columns),
        )
        source, middle, across, up = triples(self)
        level = is_level(self)
        if self.beam is None:
            set_fields(self, beam="fan" if level and self.rows == 1 else "cone")
        ahead = middle - source if self.divergent else source
        normal = _normals(ahead, across, up)
        if self.beam == "fan" and not level:
            raise InputError(
                "The rays of a fan beam must be level, and its rows must rise along z. Use the "
                "beam 'cone'.",
                "beam",
            )
        distances, origin, facing = (math.inf, math.inf), -middle, ahead
        if self.divergent:
            to_detector = (ahead * normal).sum(axis=1)
            to_focus = ((focus_mm(self) - source) * normal).sum(axis=1)
            far = float(np.median(to_detector))
            distances = max(float(np.median(to_focus)), 1e-3 * far), far
            facing = normal
        sides = np.stack([across, up, ahead], axis=2)
        column, _, depth = np.linalg.solve(sides, origin[..., None])[..., 0].T
        if self.divergent:
            column = column / np.maximum(1 + depth, 1e-9)
        axis = float(np.median(column)) + (self.columns - 1) / 2
        set_fields(
            self,
            angles_deg=np.degrees(np.unwrap(np.arctan2(-facing[:, 0], facing[:, 1]))),
            pixel_mm=float(np.median(np.linalg.norm(across, axis=1))),
            row_mm=float(np.median(np.linalg.norm(up, axis=1))),
            axis_column=axis if 0 <= axis <= self.columns - 1 else (self.columns - 1) / 2,
            _distances_mm=distances,
        )

    @property
    def divergent(self) -> bool:
        return self.beam != "parallel"

    @property
    def independent_slices(self) -> bool:
        return self.beam == "fan"

    @property
    def curved(self) -> bool:
        return self.detector == "curved"

    @property
    def magnification(self) -> float:
        return self._distances_mm[1] / self._distances_mm[0] if self.divergent else 1.0

    @property
    def orbit_radius_mm(self) -> float:
        return self._distances_mm[0]

    @property
    def detector_distance_mm(self) -> float:
        return self._distances_mm[1]

    def source_z_mm(self) -> np.ndarray:
        return self.vectors[:, 2 if self.divergent else 5]

    def fan_angles_rad(self, columns: np.ndarray | None = None) -> np.ndarray:
        return np.arctan(self.column_mm(columns) / self.detector_distance_mm)

    def ray_offsets_mm(self, columns: np.ndarray | None = None) -> np.ndarray:
        offsets = self.column_mm(columns) / self.magnification
        return np.asarray(offsets * np.cos(self.fan_angles_rad(columns)))

    def to_vectors(self) -> np.ndarray:
        return self.vectors

    def select_views(self, views: slice | np.ndarray) -> Self:
        return replace(self, vectors=self.vectors[views])

    def select_rows(self, start: int, stop: int) -> Self:
        vectors = self.vectors.copy()
        if not self.independent_slices:
            vectors[:, 3:6] += (start + stop - self.rows) / 2 * vectors[:, 9:]
        return replace(self, vectors=vectors, rows=stop - start)


def _table(given: Any) -> np.ndarray:
    try:
        vectors = np.array(given, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        vectors = np.empty((0, 0))
    if vectors.shape[1:] not in ((12,), (4, 3)) or not len(vectors):
        raise InputError(
            "vectors must have twelve numbers for each view: the source, the detector's middle, "
            "the step to the next column and the step to the next row, each as x, y and z.",
            "vectors",
        )
    vectors = vectors.reshape(-1, 12)
    usable = np.asarray((np.abs(vectors) < _LARGEST_MM).all(axis=1))
    _refuse(~usable, "a number is missing or out of range")
    vectors.flags.writeable = False
    return vectors


def _refuse(wrong: np.ndarray, fault: str) -> None:
    if wrong.any():
        raise InputError(f"In the vectors of view {int(wrong.argmax())}, {fault}.", "vectors")


def _normals(ahead: np.ndarray, across: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Of the detectors, pointing along the rays."""
    normal = np.cross(unit(across), unit(up))
    _refuse(
        np.linalg.norm(normal, axis=1) < _LEAST_SINE,
        "the steps to the next column and the next row are zero or point the same way",
    )
    sine = (unit(normal) * unit(ahead)).sum(axis=1)
    _refuse(
        np.abs(sine) < _LEAST_SINE,
        "the rays run along the detector. The order is: source (or the direction of parallel "
        "rays), detector's middle, column step, row step",
    )
    return np.asarray(unit(normal) * np.sign(sine)[:, None])


def unit(vectors: np.ndarray) -> np.ndarray:
    """`vectors` with length 1 along their last axis. Zero stays zero."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-150))


def triples(geometry: Beam) -> np.ndarray:
    """The sources, middles, column steps and row steps, each `[view, 3]`."""
    return geometry.to_vectors().reshape(-1, 4, 3).swapaxes(0, 1)


def is_level(geometry: Beam) -> bool:
    """Whether the middle row's rays lie in one plane normal to z, and the rows rise along z."""
    source, middle, across, up = triples(geometry)
    ahead = middle - source if geometry.divergent else source
    leans = (unit(ahead)[:, 2], unit(across)[:, 2], np.linalg.norm(unit(up) - (0, 0, 1), axis=1))
    rise = np.ptp(middle[:, 2]) / max(float(np.abs(up).max()), 1e-150) / 1e3
    return bool(max(np.abs(leans).max(), rise) < _LEVEL)


def focus_mm(geometry: Beam) -> np.ndarray:
    """The x, y and z of what the scan looks at: the origin where most views see it, and otherwise
    the point nearest to the rays through the detector's middle."""
    source, middle, _, _ = triples(geometry)
    column, row, depth = projection_matrices(geometry)[:, :, 3].T
    inside = [
        np.abs(place - (count - 1) / 2 * depth) <= count / 2 * depth
        for place, count in ((column, geometry.columns), (row, geometry.rows))
    ]
    if np.mean(inside[0] & inside[1]) > 0.5:
        return np.zeros(3)
    ahead = unit(middle - source if geometry.divergent else source)
    aside = np.eye(3) - ahead[:, :, None] * ahead[:, None, :]
    # Along rays that never cross, it stays level with the origin.
    pull = (aside @ middle[..., None]).mean(axis=0)[:, 0]
    return np.asarray(np.linalg.solve(aside.mean(axis=0) + 1e-6 * np.eye(3), pull))


def aims_mm(geometry: Beam) -> np.ndarray:
    """`[view, 3]`: where the ray through the detector's middle comes nearest to the focus."""
    source, middle, _, _ = triples(geometry)
    ahead = unit(middle - source if geometry.divergent else source)
    along = ((focus_mm(geometry) - middle) * ahead).sum(axis=1, keepdims=True)
    return np.asarray(middle + along * ahead)


def pixel_rays(geometry: Beam) -> tuple[np.ndarray, np.ndarray]:
    """A point on each pixel's ray, and its direction, for a flat detector.

    Both are matrices `[view, 3, 3]` that take (column, row, 1) to (x, y, z).
    """
    source, middle, across, up = triples(geometry)
    corner = middle - (geometry.columns - 1) / 2 * across - (geometry.rows - 1) / 2 * up
    pixels, fixed = np.stack([across, up, corner], axis=2), source[..., None] * (0, 0, 1)
    if not geometry.divergent:
        return pixels, fixed
    directions = pixels - fixed
    if geometry.independent_slices:
        pixels[:, 2, 2] -= middle[:, 2]
        directions[:, 2] = 0
    return pixels, directions


def projection_matrices(geometry: Beam) -> np.ndarray:
    """Matrices `[view, 3, 4]` that take (x, y, z, 1) to `depth` times (column, row, 1).

    `depth` is 0 at the source and 1 on the flat detector, and always 1 for parallel rays.
    """
    source, middle, across, up = triples(geometry)
    corner = middle - (geometry.columns - 1) / 2 * across - (geometry.rows - 1) / 2 * up
    start, ahead = (source, corner - source) if geometry.divergent else (corner, source)
    inverse = np.linalg.inv(np.stack([across, up, ahead], axis=2))
    matrices = np.concatenate([inverse, -inverse @ start[..., None]], axis=2)
    if not geometry.divergent:
        matrices[:, 2] = (0, 0, 0, 1)
    return matrices
