"""Objects made of ellipsoids, with their exact projections."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.orbits import regular_orbit
from tomoserve.geometry.vectors import pixel_rays

_ENDLESS_MM = 1e9


@dataclass(frozen=True)
class Ellipsoid:
    """Adds `value`, in 1/mm, inside it. Triples are (z, y, x); it turns anticlockwise about z."""

    value: float
    radii_mm: tuple[float, float, float]
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    angle_deg: float = 0.0

    def _to_unit(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        """A vector in the frame where this is the unit sphere."""
        cos, sin = np.cos(np.radians(self.angle_deg)), np.sin(np.radians(self.angle_deg))
        turned = (z, y * cos - x * sin, x * cos + y * sin)
        return [part / radius for part, radius in zip(turned, self.radii_mm, strict=True)]


def ellipse(
    value: float,
    radii_mm: Sequence[float],
    centre_mm: Sequence[float] = (0, 0),
    angle_deg: float = 0,
) -> Ellipsoid:
    """An ellipse that runs through every slice. Pairs are (y, x)."""
    return Ellipsoid(
        value, (_ENDLESS_MM, radii_mm[0], radii_mm[1]), (0, centre_mm[0], centre_mm[1]), angle_deg
    )


@dataclass(frozen=True)
class Phantom:
    """A sum of ellipsoids."""

    parts: Sequence[Ellipsoid]

    def shifted(self, by_mm: Sequence[float]) -> "Phantom":
        """The phantom moved by (z, y, x)."""
        return Phantom(
            [replace(part, centre_mm=tuple(np.add(part.centre_mm, by_mm))) for part in self.parts]
        )

    def sample(self, grid: Grid, oversample: int = 1) -> np.ndarray:
        """Each voxel's mean over `oversample` points along each axis."""
        volume, axes = np.zeros(grid.shape, np.float32), grid.coordinates_mm()
        steps = (np.arange(oversample) + 0.5) / oversample - 0.5
        for part in self.parts:
            reach = (part.radii_mm[0], max(part.radii_mm[1:]), max(part.radii_mm[1:]))
            near = [
                _span(np.abs(axis - centre) < radius + spacing)
                for axis, centre, radius, spacing in zip(
                    axes, part.centre_mm, reach, grid.spacing_mm, strict=True
                )
            ]
            box = volume[tuple(near)]
            if not box.size:
                continue
            z, y, x = np.ix_(
                *(a[n] - c for a, n, c in zip(axes, near, part.centre_mm, strict=True))
            )
            z_steps = steps if part.radii_mm[0] < _ENDLESS_MM else [0.0]
            inside = np.zeros(box.shape, np.uint16)
            for dz, dy, dx in itertools.product(z_steps, steps, steps):
                up, *flat = part._to_unit(
                    z + dz * grid.slice_mm, y + dy * grid.voxel_mm, x + dx * grid.voxel_mm
                )
                inside += flat[0] ** 2 + flat[1] ** 2 <= 1 - up**2
            box += inside * np.float32(part.value / (len(z_steps) * oversample**2))
        return volume

    def project(self, geometry: Geometry, oversample: int = 1) -> np.ndarray:
        """Exact line integrals `[view, row, column]`, each the mean of `oversample` rays a side.

        Without a cone, row `r` lies in the plane of slice `r`.
        """
        if geometry.curved and not geometry.regular:
            orbit = regular_orbit(geometry)
            return self.shifted([-mm for mm in orbit.centre_mm]).project(orbit.geometry, oversample)
        steps = (np.arange(oversample) + 0.5) / oversample - 0.5
        row_steps = steps if not geometry.independent_slices else [0.0]
        total = np.zeros(geometry.shape, np.float32)
        for row_step, column_step in itertools.product(row_steps, steps):
            rays = (_Rays if geometry.regular else _AnyRays)(geometry, row_step, column_step)
            for part in self.parts:
                rays.add_chords(part, total)
        total /= len(row_steps) * oversample
        return total


def _span(mask: np.ndarray) -> slice:
    (where,) = np.nonzero(mask)
    return slice(where[0], where[-1] + 1) if len(where) else slice(0, 0)


class _Rays:
    """One ray a pixel, by its point nearest to the axis, and its direction."""

    def __init__(self, geometry: Geometry, row_step: float, column_step: float) -> None:
        columns = np.arange(geometry.columns) + column_step
        fan = geometry.fan_angles_rad(columns)
        heading = fan - np.radians(geometry.angles_deg)[:, None]
        self.dx, self.dy, self.offset = (
            np.sin(heading),
            np.cos(heading),
            geometry.ray_offsets_mm(columns),
        )
        rows = (np.arange(geometry.rows) - (geometry.rows - 1) / 2) * geometry.row_mm
        self.dz, self.z = np.zeros(geometry.shape[1:]), rows[:, None] + np.zeros_like(fan)
        self.lift = np.zeros(geometry.shape[0])
        if not geometry.independent_slices:
            heights = geometry.row_heights_mm()[:, None] + row_step * geometry.row_mm
            self.dz = heights / geometry.column_distances_mm(columns)
            self.z = self.dz * geometry.orbit_radius_mm * np.cos(fan)
            self.lift = geometry.source_z_mm()

    def add_chords(self, part: Ellipsoid, total: np.ndarray) -> None:
        """Add `part`'s value times the length of each ray inside it."""
        z, y, x = part.centre_mm
        reach = max(part.radii_mm[1:])
        view, column = np.nonzero(np.abs(x * self.dy - y * self.dx - self.offset) < reach)
        batch = max(1, 100_000 // total.shape[1])
        for first in range(0, len(view), batch):
            v, c = view[first : first + batch], column[first : first + batch]
            dx, dy = self.dx[v, c], self.dy[v, c]
            # Only rows whose height, where they pass the centre, is near it.
            start_z = self.z[:, c] + self.lift[v] - z
            passing = np.abs(start_z + self.dz[:, c] * (x * dx + y * dy))
            rows = _span((passing < part.radii_mm[0] + np.abs(self.dz[:, c]) * reach).any(axis=1))
            dz = self.dz[rows, c]
            start = part._to_unit(start_z[rows], -self.offset[c] * dx - y, self.offset[c] * dy - x)
            step = part._to_unit(dz, dy, dx)
            a = step[1] ** 2 + step[2] ** 2 + step[0] ** 2
            b = start[1] * step[1] + start[2] * step[2] + start[0] * step[0]
            inside = b * b - a * (start[1] ** 2 + start[2] ** 2 - 1 + start[0] ** 2)
            chords = 2 * np.sqrt(np.maximum(inside, 0) * (1 + dz * dz)) / a
            total[v, rows, c] += (part.value * chords).T.astype(np.float32)


class _AnyRays:
    """One ray a pixel, on any trajectory."""

    def __init__(self, geometry: Geometry, row_step: float, column_step: float) -> None:
        self.lines = pixel_rays(geometry)
        self.rows = np.arange(geometry.rows) + row_step
        self.columns = np.arange(geometry.columns) + column_step

    def add_chords(self, part: Ellipsoid, total: np.ndarray) -> None:
        """Add `part`'s value times the length of each ray inside it."""
        points, directions = self.lines
        points = points - np.outer(part.centre_mm[::-1], (0, 0, 1))
        batch = max(1, 50_000 // total[0].size)
        for first in range(0, len(total), batch):
            views = slice(first, first + batch)
            start, step = (
                self._at_pixels(part._to_unit(*np.moveaxis(lines[views], 1, 0)[::-1]))
                for lines in (points, directions)
            )
            a, b = (step * step).sum(axis=0), (start * step).sum(axis=0)
            inside = b * b - a * ((start * start).sum(axis=0) - 1)
            length = (self._at_pixels(np.moveaxis(directions[views], 1, 0)) ** 2).sum(axis=0)
            total[views] += 2 * part.value * np.sqrt(np.maximum(inside, 0) * length) / a

    def _at_pixels(self, lines: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        by_column, by_row, first = np.moveaxis(np.asarray(lines), 2, 0)[..., None, None]
        return np.asarray(by_column * self.columns + (by_row * self.rows[:, None] + first))


# Shepp and Logan's head with Toft's contrast: value, radii (z, y, x), centre (z, y, x), angle.
_HEAD = [
    (1.0, (0.81, 0.92, 0.69), (0, 0, 0), 0),
    (-0.8, (0.78, 0.874, 0.6624), (0, -0.0184, 0), 0),
    (-0.2, (0.22, 0.31, 0.11), (0, 0, 0.22), -18),
    (-0.2, (0.28, 0.41, 0.16), (0, 0, -0.22), 18),
    (0.1, (0.41, 0.25, 0.21), (-0.15, 0.35, 0), 0),
    (0.1, (0.05, 0.046, 0.046), (0.25, 0.1, 0), 0),
    (0.1, (0.05, 0.046, 0.046), (0.25, -0.1, 0), 0),
    (0.1, (0.05, 0.023, 0.046), (0, -0.605, -0.08), 0),
    (0.1, (0.02, 0.023, 0.023), (0, -0.606, 0), 0),
    (0.1, (0.02, 0.046, 0.023), (0, -0.605, 0.06), 0),
]


def shepp_logan(size_mm: float, value: float = 1.0, *, solid: bool = False) -> Phantom:
    """The modified Shepp-Logan head in a cube of side `size_mm`, its skull at `value`.

    It is the same in every slice, unless `solid`.
    """
    parts = []
    for share, radii, centre, angle in _HEAD:
        radii_mm, centre_mm = np.multiply(radii, size_mm / 2), np.multiply(centre, size_mm / 2)
        parts.append(
            Ellipsoid(share * value, tuple(radii_mm), tuple(centre_mm), angle)
            if solid
            else ellipse(share * value, tuple(radii_mm[1:]), tuple(centre_mm[1:]), angle)
        )
    return Phantom(parts)


def foam(
    radius_mm: float,
    voids: int,
    void_radii_mm: tuple[float, float],
    value: float = 1.0,
    seed: int = 0,
) -> Phantom:
    """A ball with up to `voids` spherical holes that do not overlap.

    Each hole is as large as its neighbours allow, within the least and greatest of `void_radii_mm`.
    """
    random, (least, greatest) = np.random.default_rng(seed), void_radii_mm
    centres = random.uniform(-radius_mm, radius_mm, (40 * voids, 3))
    room = radius_mm - np.linalg.norm(centres, axis=1)
    parts = [Ellipsoid(value, (radius_mm,) * 3)]
    while len(parts) <= voids and (fits := room >= least).any():
        centres, room = centres[fits], room[fits]
        radius = float(min(room[0], random.uniform(least, greatest)))
        parts.append(Ellipsoid(-value, (radius,) * 3, tuple(centres[0])))
        room = np.minimum(room, np.linalg.norm(centres - centres[0], axis=1) - radius)
    return Phantom(parts)
