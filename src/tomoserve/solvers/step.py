"""What a solver yields, and the sums that keep independent slices apart."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from tomoserve.arrays import Array, namespace, on_host

State: TypeAlias = Mapping[str, Array]


@dataclass(frozen=True)
class Step:
    """The outcome of one iteration.

    `objective` and `misfit`, the sum of squared residuals, have one value for each slice, or a
    single one in cone beam. A solver that works on subsets of the views adds them up as it goes,
    which costs no projection and lags the image by half an iteration. `image` is never changed
    afterwards; `state` is valid until the solver is advanced. It holds the `image`, and also the
    `current` iterate of a solver whose image is the best so far.
    """

    image: Array
    objective: Array
    misfit: Array
    state: State


@dataclass(frozen=True)
class Sums:
    """Sums for each slice where `per_slice`, else over everything, as float64 vectors.

    Lines are added first and on their own, so a slice's sum does not depend on its neighbours.
    """

    per_slice: bool

    def image(self, a: Array, b: Array | None = None) -> Array:
        """Sum of `a`, or of `a * b`, for arrays `[slice, y, x]`."""
        return self.join(_lines(a, b).sum(axis=1, dtype=np.float64))

    def data(self, a: Array, b: Array | None = None) -> Array:
        """Sum of `a`, or of `a * b`, for arrays `[view, row, column]`."""
        return self.join(_lines(a, b).T.copy().sum(axis=1, dtype=np.float64))

    def join(self, values: Array) -> Array:
        """Values of single slices or rows, added up unless each is a problem of its own."""
        return values if self.per_slice else values.sum(keepdims=True)


def _lines(a: Array, b: Array | None) -> Array:
    if b is None:
        return a.sum(axis=2)
    return np.vecdot(a, b) if on_host(a) else (a * b).sum(axis=2)


def per_slice(values: Array) -> Array:
    """A vector from `Sums`, shaped to scale an image."""
    return values.astype(np.float32)[:, None, None]


def per_row(values: Array) -> Array:
    """A vector from `Sums`, shaped to scale projections."""
    return values.astype(np.float32)[None, :, None]


def ratio(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is not above 0."""
    return top / namespace(bottom).where(bottom > 0, bottom, np.inf)
