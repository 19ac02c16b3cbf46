"""Recognising a circle or a helix in the vectors of a scan."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, check_fit
from tomoserve.geometry.grid import Grid
from tomoserve.geometry.vectors import is_level, triples, unit

# Vectors fit an orbit that places everything within this many pixels.
_EXACT_PIXELS = 0.01


@dataclass(frozen=True)
class Orbit:
    """A regular scan whose origin lies at `centre_mm`, which is (z, y, x)."""

    geometry: Geometry
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def local(self, grid: Grid) -> Grid:
        """`grid` as seen from the orbit's origin."""
        return replace(grid, centre_mm=tuple(np.subtract(grid.centre_mm, self.centre_mm)))


def find_orbit(geometry: Geometry) -> Orbit | None:
    """The circle or helix about a line along z that has the vectors of `geometry`, if any."""
    if geometry.regular:
        return Orbit(geometry)
    with suppress(InputError):
        fitted = _fit_cone(geometry) if geometry.divergent else _fit_parallel(geometry)
        if _misplacement(geometry, fitted) < _EXACT_PIXELS:
            return fitted
    return None


def regular_orbit(geometry: Geometry) -> Orbit:
    """The orbit of a curved detector, which only the tuned kernels serve."""
    if orbit := find_orbit(geometry):
        return orbit
    raise InputError(
        "A curved detector must move on a circle or a helix about z, with its rows rising along "
        "z and its columns along the source's anticlockwise travel, and these vectors do not. Flip "
        "the images, or resample the projections onto a flat detector.",
        "geometry.detector",
    )


def regular_scan(geometry: Geometry, grid: Grid) -> tuple[Geometry, Grid] | None:
    """The same problem as a regular geometry and its grid, if there is one."""
    if geometry.regular:
        return geometry, grid
    orbit = regular_orbit(geometry) if geometry.curved else find_orbit(geometry)
    if not orbit or (orbit.geometry.independent_slices and not rows_are_slices(geometry, grid)):
        return None
    try:
        check_fit(orbit.geometry, orbit.local(grid))
    except InputError:
        if geometry.curved:
            raise
        return None
    return orbit.geometry, orbit.local(grid)


def rows_are_slices(geometry: Geometry, grid: Grid) -> bool:
    """Whether each detector row sees one slice of `grid`, and nothing else."""
    if geometry.divergent or geometry.regular:
        return geometry.independent_slices
    _, middle, _, up = triples(geometry)
    off = np.abs(middle[:, 2] - grid.centre_mm[0])
    off += (geometry.rows - 1) / 2 * np.abs(up[:, 2] - grid.slice_mm)
    return bool(
        geometry.rows == grid.shape[0]
        and is_level(geometry)
        and off.max() < _EXACT_PIXELS * geometry.row_mm
    )


def circle_centre(points: np.ndarray) -> np.ndarray:
    """The x and y of the circle nearest to `points`; the origin where they lie along a line."""
    terms = np.column_stack([2 * points[:, :2], np.ones(len(points))])
    solution, _, rank, _ = np.linalg.lstsq(terms, (points[:, :2] ** 2).sum(axis=1), rcond=1e-9)
    return np.asarray(solution[:2] * (rank == 3))


def _detector(geometry: Geometry, offset_mm: float) -> dict[str, Any]:
    return {
        "rows": geometry.rows,
        "columns": geometry.columns,
        "pixel_mm": geometry.pixel_mm,
        "row_mm": geometry.row_mm,
        "axis_column": (geometry.columns - 1) / 2 - offset_mm / geometry.pixel_mm,
    }


def _fit_parallel(geometry: Geometry) -> Orbit:
    _, middle, across, _ = triples(geometry)
    angles = np.degrees(np.unwrap(np.arctan2(across[:, 1], across[:, 0])))
    offset = float((middle * unit(across)).sum(axis=1).mean())
    beam = ParallelBeam(angles_deg=angles, **_detector(geometry, offset))
    return Orbit(beam, (_snapped(middle[:, 2].mean(), geometry), 0.0, 0.0))


def _fit_cone(geometry: Geometry) -> Orbit:
    source, middle, across, _ = triples(geometry)
    x, y = (_snapped(value, geometry) for value in circle_centre(source))
    inward = (x, y) - source[:, :2]
    angles = np.degrees(np.unwrap(np.arctan2(-inward[:, 0], inward[:, 1])))
    ray = middle - source
    ahead = float((ray[:, :2] * unit(inward)).sum(axis=1).mean())
    aside = float((ray * unit(across)).sum(axis=1).mean())
    if geometry.curved:
        left = inward[:, 1] * ray[:, 0] - inward[:, 0] * ray[:, 1]
        fan = np.arctan2(left, (inward * ray[:, :2]).sum(axis=1)).mean()
        ahead = float(np.linalg.norm(ray[:, :2], axis=1).mean())
        aside = float(ahead * fan)
    radius = float(np.linalg.norm(inward, axis=1).mean())
    fields: dict[str, Any] = _detector(geometry, aside) | {
        "angles_deg": angles,
        "source_to_axis_mm": radius,
        # Rounding must not put a detector that lies on the axis before it.
        "source_to_detector_mm": radius if abs(ahead - radius) < 1e-6 * radius else ahead,
        "detector": "curved" if geometry.curved else "flat",
    }
    if geometry.independent_slices:
        return Orbit(FanBeam(**fields), (0.0, y, x))
    fields["centre_row"] = (geometry.rows - 1) / 2 - float(ray[:, 2].mean()) / geometry.row_mm
    z = source[:, 2]
    if not (np.ptp(angles) and _snapped(np.ptp(z), geometry)):
        return Orbit(ConeBeam(**fields), (_snapped(z.mean(), geometry), y, x))
    rise = float(np.cov(angles, z)[0, 1] / angles.var(ddof=1))
    level = float(angles.mean() - z.mean() / rise) if rise else 0.0
    return Orbit(ConeBeam(**fields, feed_mm=360 * rise, mid_angle_deg=level), (0.0, y, x))


def _snapped(length_mm: float, geometry: Geometry) -> float:
    """0 for what is only rounding."""
    least = _EXACT_PIXELS / 4 * min(geometry.pixel_mm, geometry.row_mm) / geometry.magnification
    return float(length_mm) if abs(length_mm) > least else 0.0


def _misplacement(geometry: Geometry, orbit: Orbit) -> float:
    """A bound in pixels on how far the rays of `orbit` lie from those of `geometry`."""
    stated, fitted = triples(geometry), triples(orbit.geometry)
    source, middle, across, up = stated - fitted
    middle = middle - orbit.centre_mm[::-1]
    if geometry.divergent:
        source = (source - orbit.centre_mm[::-1]) * geometry.magnification
        if geometry.independent_slices:
            source[:, 2] = middle[:, 2] = 0
    else:
        ahead = fitted[0]
        source = np.cross(unit(stated[0]), ahead) * geometry.columns * geometry.pixel_mm / 2
        middle = np.cross(middle, ahead)
    errors = [source, middle, across * geometry.columns / 2, up * geometry.rows / 2]
    worst = np.linalg.norm(errors, axis=2).sum(axis=0).max()
    return float(worst / min(geometry.pixel_mm, geometry.row_mm))
