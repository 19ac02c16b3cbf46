"""What the methods with a prior share."""

import numpy as np

from tomoserve.arrays import Array
from tomoserve.geometry.coverage import field_radius_mm, rows_through, slices_reached, sparse_helix
from tomoserve.methods.common.iterative.parameters import Regularised
from tomoserve.projection.fbp import fbp
from tomoserve.projection.projector import Projector
from tomoserve.solvers.prior import Prior


def build_prior(method: Regularised, spacing_mm: tuple[float, float, float], knee: float) -> Prior:
    """The method's prior, with differences taken over equal distances along every axis."""
    between, down, across = spacing_mm
    size = min(down, across)
    # Much thinner slices would be tied so closely that a halo could not hide a cut.
    depth = min(size / between, 1.0) if method.couples_slices else 0.0
    return Prior(
        method.strength * (method.weight or 0.0), knee, (depth, size / down, size / across)
    )


def first_image(projector: Projector, data: Array, nonnegative: bool) -> Array:
    """A smooth filtered backprojection to start from, or zero where the scan has none."""
    geometry, grid, xp = projector.geometry, projector.grid, projector.xp
    if sparse_helix(geometry):
        return xp.zeros(grid.shape, np.float32)
    if not (geometry.independent_slices or geometry.helical):
        # FDK fades where the cone leaves the detector. The data cannot tell at which height the
        # missing material belongs, and a solver would pile it up in the end slices. So the object
        # is taken to go on as the outermost rows show it.
        first, last = rows_through(geometry, grid, field_radius_mm(geometry, grid))
        below, above = np.clip([-first, last - geometry.rows], 0, 3 * geometry.rows).tolist()
        data = xp.pad(data, ((0, 0), (below, above), (0, 0)), mode="edge")
        geometry = geometry.select_rows(-below, geometry.rows + above)
        lengths = np.hypot(1, geometry.row_heights_mm()[:, None] / geometry.column_distances_mm())
        copied = np.arange(geometry.rows).clip(below, geometry.rows - above - 1)
        data *= projector.asarray(lengths / lengths[copied])
    image = fbp(data, geometry, grid, filter="hann", device=projector.device)
    if not geometry.independent_slices:
        reached = slices_reached(projector.geometry, grid)
        image[: reached.start], image[reached.stop :] = 0, 0
    return xp.maximum(image, 0, out=image) if nonnegative else image
