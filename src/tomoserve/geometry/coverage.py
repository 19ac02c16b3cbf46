"""Which heights the rows of a cone beam see."""

import numpy as np

from tomoserve.geometry.beams import Geometry


def row_edges_mm(geometry: Geometry) -> np.ndarray:
    """Detector coordinate v of the detector's bottom and top."""
    return geometry.row_heights_mm()[[0, -1]] + np.array([-0.5, 0.5]) * geometry.row_mm


def cone_heights_mm(geometry: Geometry, radius_mm: float) -> np.ndarray:
    """Heights above the source, `[bottom or top, near or far]`, at which the cone's outermost
    rays enter and leave a cylinder about the axis."""
    depths = geometry.orbit_radius_mm + np.array([-radius_mm, radius_mm])
    return np.outer(row_edges_mm(geometry), depths) / geometry.detector_distance_mm
