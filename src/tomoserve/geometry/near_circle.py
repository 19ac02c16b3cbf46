"""The regular scan that stands in for vectors that stray a little from it, as a C-arm's do."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam
from tomoserve.geometry.facing import Facing, find_facing
from tomoserve.geometry.grid import Grid
from tomoserve.geometry.orbits import Orbit, circle_centre, find_orbit, regular_scan
from tomoserve.geometry.vectors import projection_matrices, triples, unit

# How far a detector may lean from upright and turn away from the axis, and the source leave its
# plane, in degrees; and by what share the source's distance may differ from its mean.
_LEAN_DEG, _SLEW_DEG, _RISE_DEG, _RADIUS_SHARE = 10.0, 25.0, 5.0, 0.25
# Views may wander along the axis by this share of the detector's height, or by so many rows.
_WANDER_SHARE, _WANDER_ROWS = 0.2, 4.0
# A source so many detector widths away gives parallel rays.
_FAR = 1e5


@dataclass(frozen=True)
class NearCircle:
    """`scan` is the geometry once its images are turned by `facing`, and `orbit` its mean.

    Where it is `exact` the two are one, and the orbit may also be a helix.
    """

    scan: Geometry
    facing: Facing
    orbit: Orbit
    exact: bool

    @cached_property
    def stray_mm(self) -> float:
        """How far the rays pass above or below those of the mean, within the field of view."""
        if self.exact or self.scan.independent_slices:
            return 0.0
        mean = self.orbit.geometry
        radius = min(float(np.abs(mean.ray_offsets_mm()).max()), 0.7 * mean.orbit_radius_mm)
        ring = radius * np.exp(2j * np.pi * np.arange(8) / 8)
        heights = mean.row_heights_mm()[[0, -1]] / mean.magnification
        points = np.array([(at.real, at.imag, z, 1) for at in ring for z in heights]).T
        origin = np.append(self.orbit.centre_mm[::-1], 0)[:, None]
        own = projection_matrices(self.scan) @ (points + origin)
        usual = projection_matrices(mean) @ points
        rows = own[:, 1] / own[:, 2] - usual[:, 1] / usual[:, 2]
        return float(np.abs(rows * usual[:, 2]).max() * mean.row_mm)

    @cached_property
    def cone(self) -> Geometry:
        """The mean orbit. A parallel beam gets a distant source, since its rows may mix slices."""
        mean = self.orbit.geometry
        if self.scan.independent_slices or not mean.independent_slices:
            return mean
        far = _FAR * mean.columns * mean.pixel_mm
        return ConeBeam(**vars(mean), source_to_axis_mm=far, source_to_detector_mm=far)


class StandIn(NamedTuple):
    """A regular scan whose rows see the slices that another's do, to within `stray_mm` along z."""

    geometry: Geometry
    grid: Grid
    stray_mm: float


def stand_in(geometry: Geometry, grid: Grid) -> StandIn | None:
    """For finding which rows go with which slices. A regular scan stands for itself."""
    if geometry.regular:
        return StandIn(geometry, grid, 0.0)
    if not (circle := near_circle(geometry)) or circle.facing:
        return None
    local = circle.orbit.local(grid)
    if local.reach_mm >= circle.cone.orbit_radius_mm:
        return None
    return StandIn(circle.cone, local, circle.stray_mm)


def as_read(stored: Geometry, grid: Grid) -> Geometry:
    """The geometry that a job's method gets: with upright images, and regular if that is exact."""
    if not (circle := near_circle(stored)):
        return stored
    tuned = circle.exact and regular_scan(circle.scan, grid)
    return tuned[0] if tuned and not any(circle.orbit.centre_mm) else circle.scan


def turns_upright(geometry: Geometry) -> bool:
    """Whether the scan turns about an axis that runs along the stored images' columns."""
    return bool((circle := near_circle(geometry)) and not circle.facing.transposed)


class _NoCircle(Exception):
    """Says in what the orbit differs from a circle."""


def near_circle(geometry: Geometry) -> NearCircle | None:
    """What stands in for `geometry`, if anything. Any band of its rows gets the same answer."""
    try:
        return _fit(geometry)
    except _NoCircle:
        return None


def circle_for_fbp(geometry: Geometry) -> NearCircle:
    """`near_circle` of a whole scan, or a refusal that names the methods that serve."""
    try:
        circle = _fit(geometry)
        row = circle.orbit.geometry.row_mm / circle.orbit.geometry.magnification
        if circle.stray_mm > row * max(_WANDER_ROWS, _WANDER_SHARE * circle.scan.rows):
            raise _NoCircle(f"the views wander by {circle.stray_mm:.3g} mm along z")
    except _NoCircle as reason:
        raise InputError(
            f"fbp needs a helix or nearly a circle about z, but in these vectors {reason}. Use tv, "
            "cgls or sirt, which take any trajectory.",
            "method.name",
        ) from None
    return circle


def _fit(stored: Geometry) -> NearCircle:
    facing = find_facing(stored)
    scan = facing.scan(stored)
    if orbit := find_orbit(scan):
        return NearCircle(scan, facing, orbit, exact=True)
    if scan.curved:
        raise _NoCircle("a curved detector strays from its orbit")
    source, middle, across, up = triples(scan)
    if scan.divergent:
        centre = np.append(circle_centre(source), source[:, 2].mean())
        inward = centre - source
    else:
        centre, inward = np.array([0, 0, middle[:, 2].mean()]), source
    radii = np.linalg.norm(inward[:, :2], axis=1)
    sideways = unit(np.cross(inward, (0, 0, 1)))
    lean = np.maximum(_between(up, (0, 0, 1)), np.abs(90 - _between(across, (0, 0, 1))))
    rise = np.abs(90 - _between(inward, (0, 0, 1)))
    _within(lean, _LEAN_DEG, "the detector leans by {} degrees")
    _within(rise, _RISE_DEG, "the source leaves its plane by {} degrees")
    _within(_between(across, sideways), _SLEW_DEG, "the detector turns {} degrees from the axis")
    if scan.divergent:
        change = 100 * np.abs(radii / radii.mean() - 1)
        _within(change, 100 * _RADIUS_SHARE, "the source's distance varies by {}%")
    column, row, depth = (projection_matrices(scan) @ np.append(centre, 1)).T
    if not (
        (depth > 0) & (np.abs(column / depth - (scan.columns - 1) / 2) < scan.columns / 2)
    ).all():
        raise _NoCircle("the rotation axis misses the detector")

    fields: dict[str, Any] = {
        "angles_deg": np.degrees(np.unwrap(np.arctan2(-inward[:, 0], inward[:, 1]))),
        "rows": scan.rows,
        "columns": scan.columns,
        "pixel_mm": scan.pixel_mm * depth.mean(),
        "row_mm": scan.row_mm * (1 if scan.independent_slices else depth.mean()),
        "axis_column": (column / depth).mean(),
    }
    x, y, z = centre.tolist()
    if not scan.divergent:
        return NearCircle(scan, facing, Orbit(ParallelBeam(**fields), (z, y, x)), exact=False)
    # Its detector lies on the axis.
    fields["source_to_axis_mm"] = fields["source_to_detector_mm"] = radii.mean()
    try:
        mean: Geometry = FanBeam(**fields)
    except InputError:
        raise _NoCircle("the fan is wider than 120 degrees") from None
    if scan.independent_slices:
        return NearCircle(scan, facing, Orbit(mean, (0.0, y, x)), exact=False)
    mean = ConeBeam(**fields, centre_row=(row / depth).mean())
    return NearCircle(scan, facing, Orbit(mean, (z, y, x)), exact=False)


def _between(first: np.ndarray, second: Any) -> np.ndarray:
    """In degrees."""
    return np.asarray(np.degrees(np.arccos((unit(first) * second).sum(axis=1).clip(-1, 1))))


def _within(values: np.ndarray, most: float, fault: str) -> None:
    if values.max() > most:
        raise _NoCircle(fault.format(math.ceil(values.max() - 1e-6)))
