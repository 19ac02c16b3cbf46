"""The rays of a scan as tables: all that the matched kernels, CPU or CUDA, know of a geometry.

The model is distance-driven. A ray steps through the grid line by line: rows of voxels (axis 0)
where it runs nearer to y, else columns (axis 1). On each line its two edges bound a box, and a
voxel's weight is its share of that box times the ray's length per line.

Lengths here are in voxels. Edge `k` of a run meets line `l`, of `n` voxels, at

    n / 2 + slope * d + scale * k,    d = l - reference,    scale = 1 + spread * d
"""

from dataclasses import dataclass

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid

# A run is the neighbouring rays of one view that share an axis, ordered so that `k` rises.
RUN = np.dtype(
    [
        ("view", "i4"),
        ("axis", "i4"),
        ("column", "i4"),  # of the first ray
        ("column_step", "i4"),  # 1 or -1
        ("count", "i4"),
        ("offset", "i4"),  # of the first ray in the tables
        ("reference", "f4"),
        ("slope", "f4"),
        ("spread", "f4"),
        # With c = k - middle and t = index_gain * c / (1 + index_bend * c), the ray at k has the
        # index count / 2 + t, or on a curved detector count / 2 + atan(t) * columns_per_radian.
        ("middle", "f4"),
        ("index_gain", "f4"),
        ("index_bend", "f4"),
        ("narrowest", "f4"),  # least distance between two edges
        ("widest", "f4"),
        ("steepest", "f4"),  # greatest slope of an edge
        ("source_slice", "f4"),  # height of the source, in slices from the grid's bottom
    ]
)
# Entries without gain between two runs, and at both ends: the kernels read whole windows.
_GAP, _MARGIN = 8, 160


@dataclass(frozen=True, eq=False)
class Rays:
    """Runs sorted by axis, and tables with an entry for each ray."""

    runs: np.ndarray
    edges: np.ndarray
    """`k` of a ray's low edge. The next entry is its high edge."""
    gains: np.ndarray
    """The ray's length per line in mm, over its width in `k`."""
    rises: np.ndarray
    """Cone beam: slices per detector row, where `scale` is 1."""
    obliquity: np.ndarray
    """Cone beam: length of the ray to each `[row, column]` over its length in the plane."""
    source_row: float
    """Cone beam: height of the source, in rows from the detector's bottom."""
    columns_per_radian: float
    cone: bool


def columns_per_radian(geometry: Geometry) -> float:
    """For a curved detector; 0 for a flat one."""
    if geometry.curved:
        return geometry.detector_distance_mm / geometry.pixel_mm
    return 0.0


def trace(geometry: Geometry, grid: Grid) -> Rays:
    """The tables for the rays of `geometry` that touch `grid`."""
    fan = geometry.fan_angles_rad(np.arange(geometry.columns + 1) - 0.5)
    if np.diff(fan).max() > np.radians(20):
        raise InputError(
            "One detector pixel spans more than 20 degrees. Check that pixel_mm and "
            "source_to_detector_mm are both in mm.",
            "pixel_mm",
        )
    runs = _find_runs(geometry, grid)
    bounds = _MARGIN + np.concatenate([[0], np.cumsum(runs["count"] + _GAP, dtype=np.int64)])
    if bounds[-1] >= 2**31 - _MARGIN:
        raise InputError("A scan may have at most 2^31 views times columns.", "angles_deg")
    runs["offset"] = bounds[:-1]
    edges, gains = np.zeros((2, bounds[-1] + _MARGIN), np.float32)
    cone = not geometry.independent_slices
    rises = np.zeros_like(gains) if cone else gains[:0]
    # In batches whose float64 temporaries stay in cache.
    batch = max(1, 40_000 // geometry.columns)
    for first in range(0, len(runs), batch):
        part = slice(bounds[first], bounds[min(first + batch, len(runs))])
        _fill(geometry, grid, runs[first : first + batch], edges[part], gains[part], rises[part])
    obliquity, source_row = gains[:0], 0.0
    if not geometry.independent_slices:
        in_plane = geometry.column_distances_mm()
        obliquity = np.hypot(1, geometry.row_heights_mm()[:, None] / in_plane).astype("f4").ravel()
        source_row = geometry.source_row + 0.5
        height = geometry.source_z_mm()[runs["view"]] - grid.centre_mm[0]
        runs["source_slice"] = height / grid.slice_mm + grid.shape[0] / 2
    return Rays(
        runs, edges, gains, rises, obliquity, source_row, columns_per_radian(geometry), cone
    )


def _find_runs(geometry: Geometry, grid: Grid) -> np.ndarray:
    """Each run's view, axis and columns. A ray at angle a = fan - view heads for (sin a, cos a)."""
    turn = np.radians(geometry.angles_deg % 360)
    low, high = _shadow(geometry, grid, turn)
    fan = geometry.fan_angles_rad()
    # A fan spans at most 120 degrees, so a view has runs in at most three quadrants.
    quadrant = np.floor((fan[0] - turn) / (np.pi / 2) + 0.5)[:, None] + np.arange(4)
    cuts = np.searchsorted(fan, (quadrant - 0.5) * (np.pi / 2) + turn[:, None])
    cuts[:, 0], cuts[:, 3] = 0, geometry.columns
    cuts = np.clip(cuts, low[:, None], high[:, None])
    view, place = np.nonzero(np.diff(cuts) > 0)
    heading = quadrant[view, place].astype(int) % 4
    start, stop = cuts[view, place], cuts[view, place + 1]
    rising = heading < 2

    runs = np.zeros(len(view), RUN)
    runs["view"], runs["axis"], runs["count"] = view, heading % 2, stop - start
    runs["column"] = np.where(rising, start, stop - 1)
    runs["column_step"] = np.where(rising, 1, -1)
    # Runs at neighbouring angles follow each other, and so find their voxels in cache.
    return runs[
        np.lexsort(((turn[view] + np.pi / 4 * (heading == 0)) % (2 * np.pi), heading, heading % 2))
    ]


def _shadow(geometry: Geometry, grid: Grid, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each view, the range of columns that see the grid."""
    x = grid.centre_mm[2] + np.array([-1, 1, -1, 1]) * grid.shape[2] * grid.voxel_mm / 2
    y = grid.centre_mm[1] + np.array([-1, -1, 1, 1]) * grid.shape[1] * grid.voxel_mm / 2
    cos, sin = np.cos(turn)[:, None], np.sin(turn)[:, None]
    corners, sides = x * cos + y * sin, np.arange(geometry.columns + 1) - 0.5
    if not geometry.divergent:
        edges = geometry.column_mm(sides)
    else:
        corners = np.arctan2(corners, geometry.orbit_radius_mm - x * sin + y * cos)
        edges = geometry.fan_angles_rad(sides)
    low = np.searchsorted(edges[1:], corners.min(axis=1), side="right")
    return low, np.searchsorted(edges[:-1], corners.max(axis=1))


class _RunAxes:
    """Rays in the axes of their runs: `along` counts lines, `across` runs within a line.

    Turned by its quadrant, every run heads up the lines at an angle within about 45 degrees.
    """

    def __init__(self, geometry: Geometry, grid: Grid, runs: np.ndarray) -> None:
        self.geometry, self.voxel_mm = geometry, grid.voxel_mm
        self.first, self.step = runs["column"], runs["column_step"]
        columns = runs["axis"] == 1
        quadrant = runs["axis"] + 1 - self.step
        self.turn = np.radians(geometry.angles_deg[runs["view"]] % 360) + quadrant * (np.pi / 2)
        # Row numbers fall as y rises.
        self.forward = np.where(columns, self.step, -self.step)
        x, y = -grid.centre_mm[2] / grid.voxel_mm, grid.centre_mm[1] / grid.voxel_mm
        self.axis_along = np.where(
            columns, x + (grid.shape[2] - 1) / 2, y + (grid.shape[1] - 1) / 2
        )
        self.axis_across = np.where(columns, y, x)

    def ray(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Angle and distance from the axis in voxels of rays `[run, index]`; 0 is the low edge."""
        column = self.first[:, None] + self.step[:, None] * (index - 0.5)
        angle = self.geometry.fan_angles_rad(column) - self.turn[:, None]
        return angle, self.geometry.ray_offsets_mm(column) / self.voxel_mm


def _fill(
    geometry: Geometry,
    grid: Grid,
    runs: np.ndarray,
    edges: np.ndarray,
    gains: np.ndarray,
    rises: np.ndarray,
) -> None:
    """Complete `runs`, and write their stretch of the tables."""
    axes = _RunAxes(geometry, grid, runs)
    count = runs["count"][:, None]
    # The reference line passes where the middle ray is nearest to the axis, which keeps `k` small
    # however far away the source is. `ahead` is its distance from the axis, in the ray's heading.
    angle, distance = axes.ray(count / 2)
    forward, step = axes.forward[:, None], axes.step[:, None]
    runs["reference"] = axes.axis_along - axes.forward * (distance * np.sin(angle))[:, 0]
    ahead = (runs["reference"] - axes.axis_along)[:, None] * forward

    def crossing(cos: np.ndarray, sin: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return np.asarray(axes.axis_across[:, None] + step * (distance + ahead * sin) / cos)

    middle, middle_slope = crossing(np.cos(angle), np.sin(angle), distance), np.tan(angle)
    spread = np.zeros_like(middle)
    if geometry.divergent:
        source = geometry.orbit_radius_mm / grid.voxel_mm
        from_source = ahead + source * np.cos(axes.turn)[:, None]
        spread = forward / from_source
    runs["spread"] = spread[:, 0]
    runs["slope"] = (forward * step * middle_slope - spread * middle)[:, 0]
    runs["middle"] = middle[:, 0]

    index = np.arange(count.max() + _GAP)
    stored, real = index < count + _GAP, index < count
    # Sines by the difference formula, from one value a column and one a run.
    side = axes.first[:, None] + step * np.minimum(index, count) + (step < 0)
    sides = np.arange(geometry.columns + 1) - 0.5
    cos_turn, sin_turn = np.cos(axes.turn)[:, None], np.sin(axes.turn)[:, None]
    fan = geometry.fan_angles_rad(sides)
    cos_fan, sin_fan = np.cos(fan)[side], np.sin(fan)[side]
    cos, sin = cos_fan * cos_turn + sin_fan * sin_turn, sin_fan * cos_turn - cos_fan * sin_turn
    exact = crossing(cos, sin, (geometry.ray_offsets_mm(sides) / grid.voxel_mm)[side])
    rounded = exact.astype(np.float32)
    width = np.diff(rounded, append=rounded[:, -1:])
    slopes = sin / cos
    slope = (slopes + np.roll(slopes, -1, axis=1)) / 2
    length = np.sqrt(1 + slope * slope)
    edges[:] = rounded[stored]
    gains[:] = np.divide(length * grid.voxel_mm, width, np.zeros_like(length), where=width > 0)[
        stored
    ]
    runs["narrowest"] = np.maximum(np.where(real, width, np.inf).min(axis=1), 1e-30)
    runs["widest"] = width.max(axis=1)
    runs["steepest"] = np.abs(slopes[:, [0, -1]]).max(axis=1)
    if not geometry.independent_slices:
        # Rows spread with the distance along the central ray, or on a cylinder along their own.
        per_line = length if geometry.curved else cos_turn - slope * sin_turn
        depth_mm = from_source * grid.voxel_mm * per_line
        per_mm = geometry.row_mm / grid.slice_mm / geometry.detector_distance_mm
        rises[:] = (depth_mm * per_mm)[stored]

    per_radian = columns_per_radian(geometry)
    reach = np.tan(count / 2 / per_radian) if per_radian else count / 2
    below, above = (exact[:, [0, -1]] - runs["middle"][:, None]).T
    runs["index_bend"] = -(above + below) / (2 * above * below)
    runs["index_gain"] = reach[:, 0] * (below - above) / (2 * above * below)
