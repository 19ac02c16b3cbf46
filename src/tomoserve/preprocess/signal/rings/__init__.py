"""Suppressing the stripes in a sinogram that become rings in the image.

A stripe stays in its columns while the object turns. So the views are averaged in blocks, and what
the blocks agree on is subtracted. The same amount leaves every view, so nothing is blurred. An
object that is concentric with the axis also stays in its columns, but unlike a stripe it shows on
both sides of the axis.
"""

from tomoserve.preprocess.signal.rings.stripes import (
    can_find_stripes,
    shows_stripes,
    suppress_rings,
    turns_enough,
    view_order,
)
from tomoserve.preprocess.signal.rings.symmetry import Symmetry

__all__ = [
    "Symmetry",
    "can_find_stripes",
    "shows_stripes",
    "suppress_rings",
    "turns_enough",
    "view_order",
]
