"""Whether an object has texture to keep, or consists of a few uniform materials. Host arrays.

The two are told apart by the length of the edges in a coarse image. Anatomy, rock and wood have
many, and a phantom or a machined part few. Flattening a texture loses more than sparing a uniform
object does, so the limits lean towards texture.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from tomoserve.geometry import FanBeam, Geometry, Grid
from tomoserve.geometry.coverage import sparse_helix
from tomoserve.geometry.near_circle import near_circle
from tomoserve.projection.fbp import fbp
from tomoserve.projection.helical.weighted_fbp import views_needed
from tomoserve.solvers.estimates import Profile

# Voxels across the object in the coarse image, and the width in those of the edge detector.
_ACROSS, _SMOOTHING = 192, 2.0
# Steps between these shares of the material's value are faint edges. Lower ones are none.
_FAINT = (0.02, 0.3)
# Lengths that show texture, in outlines of the object: of all edges, and of the faint ones.
_MANY, _MANY_FAINT = 2.35, 0.6
# Streaks are edges too. Under so many views for each pixel of the width, some must be faint.
_FEW_VIEWS, _SOME_FAINT = 0.5, 0.28
# With still less, only a flattening prior can fill in what is missing.
_FEWEST_VIEWS, _LEAST_RANGE_DEG = 0.125, 150
# The coarse image gains little from more views.
_MOST_VIEWS = 1500
# From benchmarks/lesions.py: the share of the object's width that a prior spares, and its limits.
_SPARED_SHARE, _SPARED_PIXELS = 0.0068, (1.4, 3.0)


def material_level(image: np.ndarray) -> float:
    """The value of the commonest material by mass, in an image whose air is 0."""
    values = np.sort(image[image > 0]).astype(np.float64)
    if not values.size:
        return 0.0
    return float(values[np.searchsorted(np.cumsum(values), values.sum() / 2)])


def image_width(image: np.ndarray) -> float:
    """The diameter in voxels of a disc as large as the object in one slice, whose air is 0."""
    smooth = ndimage.gaussian_filter(image, _SMOOTHING)
    return math.sqrt(4 / math.pi * np.count_nonzero(smooth > material_level(smooth) / 2))


def spared_width(width: float) -> float:
    """`Prior.spared` for a textured object that is `width` pixels wide, in those pixels."""
    return float(np.clip(_SPARED_SHARE * width, *_SPARED_PIXELS))


def image_is_textured(image: np.ndarray) -> bool:
    """For one slice whose air is 0."""
    if (scale := image_width(image) / _ACROSS) > 1:
        image = ndimage.zoom(ndimage.gaussian_filter(image, scale / 2), 1 / scale, order=1)
    return _is_textured(image)


def scan_is_textured(
    seen: Profile, geometry: Geometry, read_views: Callable[[slice], np.ndarray] | None = None
) -> bool:
    """For the rows that were `seen`: true if any of them is, or if they are no planes.

    One row of a helix shows every sloping edge twice. So its middle slice is judged, from the whole
    views that `read_views` gives.
    """
    if not (circle := near_circle(geometry)):
        return seen.values.shape[0] / seen.width >= _FEWEST_VIEWS
    geometry = circle.orbit.geometry
    values, plane = _planar(seen.values, geometry)
    density = len(values) / seen.width
    if density < _FEWEST_VIEWS or np.ptp(plane.angles_deg) < _LEAST_RANGE_DEG:
        return False
    pitch = geometry.pixel_mm / geometry.magnification
    scale = max(1.0, seen.width / _ACROSS)
    shadow = np.abs(plane.ray_offsets_mm())[seen.inside.any(axis=(0, 1))].max()
    radius = min(1.1 * shadow, np.abs(plane.ray_offsets_mm()).max(), 0.65 * plane.orbit_radius_mm)
    side = max(1, int(2 * radius / (scale * pitch)))
    grid = Grid(shape=(plane.rows, side, side), voxel_mm=scale * pitch)
    if read_views and geometry.helical and not sparse_helix(geometry):
        height, middle = geometry.row_mm / geometry.magnification, np.median(geometry.source_z_mm())
        grid = replace(grid, slice_mm=height, centre_mm=(float(middle), 0, 0))
        views = views_needed(geometry, grid)
        values, plane = read_views(views), geometry.select_views(views)
    images = fbp(ndimage.gaussian_filter1d(values, scale / 2, axis=2), plane, grid)
    return any(_is_textured(image, streaked=density < _FEW_VIEWS) for image in images)


def _planar(values: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, Geometry]:
    """The sample as independent slices. Of a cone, one turn of the middle row stands for a fan."""
    angles = geometry.angles_deg
    views = np.arange(len(angles))
    if geometry.helical:
        views = views[np.abs(angles - np.median(angles)) <= 180]
    views = views[:: math.ceil(len(views) / _MOST_VIEWS)]
    if geometry.independent_slices:
        return values[views], geometry.select_rows(0, values.shape[1]).select_views(views)
    return values[views, values.shape[1] // 2, None], FanBeam(
        angles_deg=angles[views],
        columns=geometry.columns,
        pixel_mm=geometry.pixel_mm,
        axis_column=geometry.axis_column,
        source_to_axis_mm=geometry.orbit_radius_mm,
        source_to_detector_mm=geometry.detector_distance_mm,
        detector="curved" if geometry.curved else "flat",
    )


def _is_textured(image: np.ndarray, streaked: bool = False) -> bool:
    every, faint = _edge_lengths(image)
    return faint > _MANY_FAINT or (every > _MANY and (faint > _SOME_FAINT or not streaked))


def _edge_lengths(image: np.ndarray) -> tuple[float, float]:
    """Of all edges that stand out of the noise and of the faint ones, in outlines of the object."""
    smooth = ndimage.gaussian_filter(image, _SMOOTHING)
    if not (level := material_level(smooth)):
        return 0.0, 0.0
    down, across = (
        np.abs(ndimage.gaussian_filter(image, _SMOOTHING, order)) for order in ((1, 0), (0, 1))
    )
    step = np.hypot(down, across) * (math.sqrt(2 * math.pi) * _SMOOTHING / level)
    inside = smooth > level / 2
    # Away from strong edges the lowest steps are noise, which rarely passes four times this.
    calm = inside & (ndimage.maximum_filter(step, int(6 * _SMOOTHING) + 1) < _FAINT[1])
    noise = float(np.quantile(step[calm if calm.sum() > inside.sum() / 10 else inside], 0.3))
    crests = (ndimage.maximum_filter1d(step, 3, axis) for axis in (0, 1))
    edges = (step >= np.where(down > across, *crests)) & (step > max(_FAINT[0], 4 * noise))
    outline = math.sqrt(4 * math.pi * np.count_nonzero(inside))
    every, faint = edges & (smooth > level / 5), edges & inside & (step < _FAINT[1])
    return np.count_nonzero(every) / outline, np.count_nonzero(faint) / outline
