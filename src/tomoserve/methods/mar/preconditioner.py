"""Boosting the errors on a trace that are smooth across it and over views.

They make the haze near metal, whose gradient is so small that the search would never get to it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tomoserve.arrays import Array

STEPS = (((0, 1), (0, 2), (1, 0)), ((3, 0), (9, 0)))
"""Views and columns between the rays that are blended, near and far."""
FIRST_STEP = 20.0
"""The most that a search first changes a value by."""
Blend = Callable[[Array], Array]


@dataclass(frozen=True)
class Preconditioner:
    """Each blend gives the mean of a ray and of those one of `STEPS` before and after it."""

    near: Sequence[Blend]
    far: Sequence[Blend]
    scale: Array

    def __call__(self, z: Array) -> Array:
        near = _through(self.near, z)
        return self.scale * (z + 4 * near + 6 * _through(self.far, near))

    def transposed(self, e: Array) -> Array:
        mixed = 4 * e + 6 * _through(self.far[::-1], e)
        return self.scale * (e + _through(self.near[::-1], mixed))


def _through(blends: Sequence[Blend], values: Array) -> Array:
    for blend in blends:
        values = blend(values)
    return values
