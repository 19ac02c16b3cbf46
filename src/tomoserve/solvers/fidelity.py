"""Data terms: how far projections `l = Ax` are from the measured line integrals `b`."""

from dataclasses import dataclass

from tomoserve.arrays import Array, namespace
from tomoserve.solvers.step import Sums


@dataclass(frozen=True)
class Fit:
    """A data term at some projections: its derivative for each ray, its value, and `|l - b|^2`."""

    slope: Array
    value: Array
    misfit: Array


@dataclass(frozen=True)
class DataTerm:
    """`L = sum w (l - b)^2 / 2`, or where `poisson`, `L = sum w (exp(b - l) - 1 + l - b)`.

    With the counts as `w`, the second is their negative log-likelihood, less its least value. The
    dose only scales it, so a detector's gain need not be known. Both have the curvature `w` at a
    perfect fit.
    """

    data: Array
    weights: Array
    poisson: bool = False

    def fit(self, projected: Array, views: slice, sums: Sums) -> Fit:
        """The term of `views` at their projections, which it overwrites."""
        xp, weights = namespace(projected), self.weights[views]
        residual = xp.subtract(projected, self.data[views], out=projected)
        misfit = sums.data(residual, residual)
        if not self.poisson:
            slope = weights * residual
            return Fit(slope, sums.data(slope, residual) / 2, misfit)
        lost = 1 - xp.exp(-residual)
        residual -= lost
        return Fit(weights * lost, sums.data(weights, residual), misfit)
