"""Which heights the rows of a cone beam see."""

import math

import numpy as np

from tomoserve.geometry.beams import Geometry
from tomoserve.geometry.grid import Grid
from tomoserve.geometry.vectors import aims_mm, projection_matrices

# Coverage is sampled at so many depths, out to this share of the field's radius.
_DEPTHS, _TYPICAL_RADIUS = 33, 0.8
_SLACK = 0.95
_WIDEST_STEP_DEG = 45.0


def row_edges_mm(geometry: Geometry) -> np.ndarray:
    """Detector coordinate v of the detector's bottom and top."""
    return geometry.row_heights_mm()[[0, -1]] + np.array([-0.5, 0.5]) * geometry.row_mm


def cone_heights_mm(geometry: Geometry, radius_mm: float) -> np.ndarray:
    """Heights above the source, `[bottom or top, near or far]`, at which the cone's outermost
    rays enter and leave a cylinder about the axis."""
    depths = geometry.orbit_radius_mm + np.array([-radius_mm, radius_mm])
    return np.outer(row_edges_mm(geometry), depths) / geometry.detector_distance_mm


def field_radius_mm(geometry: Geometry, grid: Grid) -> float:
    """Radius of the cylinder that holds what the detector sees of `grid`."""
    return min(grid.reach_mm, float(np.abs(geometry.ray_offsets_mm()[[0, -1]]).max()))


def z_range_mm(grid: Grid) -> np.ndarray:
    """Heights of the bottom and the top of `grid`."""
    return grid.centre_mm[0] + np.array([-0.5, 0.5]) * grid.shape[0] * grid.slice_mm


def rows_through(geometry: Geometry, grid: Grid, radius_mm: float) -> tuple[int, int]:
    """The rows whose rays meet the slices of `grid` within a radius, on an endless detector."""
    source = geometry.source_z_mm()
    heights = z_range_mm(grid) - [source.max(), source.min()]
    depths = geometry.orbit_radius_mm + np.array([[-radius_mm], [radius_mm]])
    rows = heights / depths * geometry.detector_distance_mm / geometry.row_mm + geometry.source_row
    return math.floor(rows.min()), math.ceil(rows.max()) + 1


def slices_reached(geometry: Geometry, grid: Grid, stray_mm: float = 0.0) -> slice:
    """The slices between the lowest and the highest ray within the field of view."""
    cone = cone_heights_mm(geometry, field_radius_mm(geometry, grid))
    source, margin = geometry.source_z_mm(), grid.slice_mm + stray_mm
    ends = source.min() + cone.min() - margin, source.max() + cone.max() + margin
    return slice(*np.searchsorted(grid.coordinates_mm()[0], ends).tolist())


def slice_coverage(geometry: Geometry, grid: Grid) -> np.ndarray:
    """The rays through each slice, as a share of those that a slice gets far from any end."""
    source = np.sort(geometry.source_z_mm())
    near, far = cone_heights_mm(geometry, _TYPICAL_RADIUS * field_radius_mm(geometry, grid)).T
    bottom, top = np.linspace(near, far, _DEPTHS).T
    z = grid.coordinates_mm()[0][:, None]
    views = np.searchsorted(source, z - bottom) - np.searchsorted(source, z - top)
    most = len(source) * np.minimum(1, (top - bottom) / max(source[-1] - source[0], 1e-30))
    # Counting whole views makes a ripple along a helix, which the slack hides.
    return np.asarray(np.minimum(views.sum(axis=1) / (most.sum() * _SLACK), 1))


def views_per_voxel(geometry: Geometry) -> int:
    """In how many views a voxel on the axis is seen: all, but for a helix."""
    if not (geometry.regular or geometry.independent_slices):
        aims = aims_mm(geometry)[:: math.ceil(geometry.shape[0] / 9)]
        _, row, depth = (
            projection_matrices(geometry) @ np.c_[aims, np.ones(len(aims))].T
        ).swapaxes(0, 1)
        seen = np.abs(row - (geometry.rows - 1) / 2 * depth) <= geometry.rows / 2 * depth
        return max(1, int(seen.sum(axis=0).max()))
    views, height = geometry.shape[0], geometry.rows * geometry.row_mm / geometry.magnification
    if not geometry.helical or (rise := float(np.ptp(geometry.source_z_mm()))) <= height:
        return views
    return max(1, round((views - 1) * height / rise))


def sparse_helix(geometry: Geometry) -> bool:
    """Whether it is a helix whose views lie too far apart to interpolate between them."""
    angles = np.unique(geometry.angles_deg)
    return geometry.helical and bool(np.ptp(angles) > _WIDEST_STEP_DEG * (len(angles) - 1))
