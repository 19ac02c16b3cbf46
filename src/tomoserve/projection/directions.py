"""The parallel views of a helix as a table: all that its backprojectors know of a geometry."""

from dataclasses import astuple, dataclass

import numpy as np


@dataclass(frozen=True)
class Helix:
    """Where a grid lies on the rebinned detector.

    Lengths within a slice are in radii of the orbit. Heights are counted in the source's rise from
    one view of a direction to the next. In a view at the angle `t`, the voxel (x, y, z) has

        across = x cos t + y sin t,    along = y cos t - x sin t,    chord = sqrt(1 - across^2)

    It lies `chord + along` from the source, which is `rise_per_radian * asin(across)` above the
    view's own height. A row is `row_height` times that distance high there, and on a flat detector
    `chord` times as much.
    """

    first_x: float
    first_y: float
    voxel: float
    first_height: float
    slice_height: float
    axis_column: float
    columns_per_radius: float
    centre_row: float
    row_height: float
    curved: float
    odd_side: float
    """-1 where the views of a direction are half a turn apart, and 1 where a whole turn."""
    rise_per_radian: float
    fading_rows: float
    """A view's weight rises from 0 to 1 over so many rows from either edge of the detector."""
    least_weight: float
    """The two views nearest in height share this much more, so that a voxel which no view of a
    direction sees takes their outermost rows."""
    lowest: float
    highest: float
    """Between these two heights, every direction has such views."""

    def packed(self) -> np.ndarray:
        """The fields in their order, as the kernels take them."""
        return np.array(astuple(self), np.float32)


@dataclass(frozen=True, eq=False)
class Directions:
    """Some directions. View `k` of direction `d` is filtered view `k * len(table) + d`."""

    table: np.ndarray
    """For each direction: the cosine, the sine and the height of its view 0, and its views."""
    helix: Helix
