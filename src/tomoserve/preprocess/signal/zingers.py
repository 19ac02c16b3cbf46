"""Removing zingers: direct hits on the detector, which brighten up to three pixels of one view.

In line integrals a zinger is a narrow dip. So is a small void, but the views before and after
show a void too, no further away than the object turns. Only one row is looked at, so that a row's
result is the same in any slab.
"""

import math

import numpy as np

from tomoserve.preprocess.signal import kernels

# The depth of a zinger, in standard deviations of the readings around it.
_DEEP, _UNMISTAKABLE = 7.0, 12.0
_FARTHEST = 16
_LEAST_SEEN = 3


def reach(angles_deg: np.ndarray, columns: int) -> int:
    """How many columns a point in the field of view moves from one view to the next."""
    step = np.percentile(np.abs(np.diff(angles_deg)), 75) if len(angles_deg) > 1 else 0.0
    return min(1 + math.ceil(math.radians(step) * columns / 2), _FARTHEST)


def zinger_test(reach: int, margin: float, *, every: bool) -> kernels.Dips:
    """What counts as a zinger. `margin` is a depth that matters.

    Unless `every`, it is only what no object can cause: a reading that is by so much brighter than
    the open beam.
    """
    return kernels.Dips(reach, _DEEP, margin / 4, math.inf if every else -margin)


def shows_zingers(sample: np.ndarray, reach: int, margin: float, air: float) -> bool:
    """Whether line integrals `[view, row, column]` have zingers beyond doubt."""

    def count(sign: int, deviations: float, ceiling: float) -> int:
        rows = (np.float32(sign) * sample[:, row] for row in range(sample.shape[1]))
        dips = kernels.Dips(reach, deviations, margin, ceiling)
        return sum(kernels.clean(row, dips=dips)[0] for row in rows)

    if sample.min() < air - margin and count(1, _DEEP, air - margin) >= _LEAST_SEEN:
        return True
    # An object with fine detail casts peaks as well as dips.
    dips = count(1, _UNMISTAKABLE, math.inf)
    return dips >= 2 * _LEAST_SEEN and dips > 5 * count(-1, _UNMISTAKABLE, math.inf)
