"""What the methods with a prior share."""

from itertools import islice

import numpy as np

from tomoserve.arrays import Array
from tomoserve.geometry.coverage import field_radius_mm, rows_through, slices_reached, sparse_helix
from tomoserve.geometry.near_circle import StandIn, near_circle, stand_in
from tomoserve.geometry.orbits import regular_scan
from tomoserve.methods.common.iterative.parameters import Regularised
from tomoserve.projection.corrected_fdk import corrected_fdk
from tomoserve.projection.devices import backend_for
from tomoserve.projection.fbp import fbp
from tomoserve.projection.projector import Projector
from tomoserve.solvers.cgls import cgls
from tomoserve.solvers.prior import Prior

_ROUGH_ITERATIONS = 12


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
    """A smooth filtered backprojection to start from; where the scan has none, a rough fit."""
    geometry, grid, xp = projector.geometry, projector.grid, projector.xp
    if not (like := stand_in(geometry, grid)):
        *_, step = islice(cgls(projector, data), _ROUGH_ITERATIONS)
        image = step.image
    elif sparse_helix(like.geometry):
        image = xp.zeros(grid.shape, np.float32)
    elif geometry.independent_slices:
        image = fbp(data, geometry, grid, filter="hann", device=projector.device)
    else:
        image, reached = _in_cone(projector, data, like), slices_reached(*like)
        image[: reached.start], image[reached.stop :] = 0, 0
    return xp.maximum(image, 0, out=image) if nonnegative else image


def _in_cone(projector: Projector, data: Array, like: StandIn) -> Array:
    geometry, grid, (orbit, local, _) = projector.geometry, projector.grid, like
    if not orbit.helical:
        # FDK fades where the cone leaves the detector. The data cannot tell at which height the
        # missing material belongs, and a solver would pile it up in the end slices. So the object
        # is taken to go on as the outermost rows show it.
        first, last = rows_through(orbit, local, field_radius_mm(orbit, local))
        below, above = np.clip([-first, last - orbit.rows], 0, 3 * orbit.rows).tolist()
        data = projector.xp.pad(data, ((0, 0), (below, above), (0, 0)), mode="edge")
        geometry, orbit = (
            each.select_rows(-below, each.rows + above) for each in (geometry, orbit)
        )
        lengths = np.hypot(1, orbit.row_heights_mm()[:, None] / orbit.column_distances_mm())
        copied = np.arange(orbit.rows).clip(below, orbit.rows - above - 1)
        data *= projector.asarray(lengths / lengths[copied])
        if (circle := near_circle(geometry)) and not regular_scan(geometry, grid):
            # A slab's few rows may wander by more than `fbp` allows a whole scan.
            return corrected_fdk(backend_for(projector.device), data, circle, grid, filter="hann")
    return fbp(data, geometry, grid, filter="hann", device=projector.device)
