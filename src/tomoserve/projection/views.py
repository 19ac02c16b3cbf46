"""The views of a scan as a table: all that the FBP backprojectors know of a geometry."""

from dataclasses import dataclass

import numpy as np

from tomoserve.geometry import Geometry, Grid
from tomoserve.projection.rays import columns_per_radian


@dataclass(frozen=True, eq=False)
class Views:
    """Affine functions of a voxel's indices (x, y, 1) for each view: `across`, `depth`, `lift`.

    `depth` is the distance from the source along the central ray, over that of the axis; 1 for a
    parallel beam. A voxel falls on column `axis_column + across / depth`, with the weight
    `1 / depth^2`. In a cone beam, slice `k` falls on row
    `centre_row + (lift + first_height + k * slice_height) / depth`, where `lift` is 0 on a true
    circle. On a curved detector the voxel's distance from the source, within the plane, stands for
    `depth` in the weight and the row.
    """

    table: np.ndarray
    axis_column: float
    columns_per_radian: float
    divergent: bool
    cone: bool
    centre_row: float = 0.0
    first_height: float = 0.0
    slice_height: float = 0.0


def tabulate(geometry: Geometry, grid: Grid) -> Views:
    """The table that places `grid` on the detector of `geometry`."""
    turn = np.radians(geometry.angles_deg)[:, None]
    z, y, x = (float(values[0]) for values in grid.coordinates_mm())
    x_mm, y_mm = np.array([grid.voxel_mm, 0, x]), np.array([0, -grid.voxel_mm, y])
    across = (
        (x_mm * np.cos(turn) + y_mm * np.sin(turn)) * geometry.magnification / geometry.pixel_mm
    )
    source_mm = geometry.orbit_radius_mm
    depth = (y_mm * np.cos(turn) - x_mm * np.sin(turn)) / source_mm + [0, 0, 1]
    heights = {}
    if not geometry.independent_slices:
        rows_per_mm = geometry.magnification / geometry.row_mm
        heights = {
            "centre_row": geometry.source_row,
            "first_height": z * rows_per_mm,
            "slice_height": grid.slice_mm * rows_per_mm,
        }
    return Views(
        np.hstack([across, depth, np.zeros_like(depth)]).astype(np.float32),
        geometry.axis_column,
        columns_per_radian(geometry),
        divergent=geometry.divergent,
        cone=not geometry.independent_slices,
        **heights,
    )
