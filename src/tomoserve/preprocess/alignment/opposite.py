"""What the rays that a full turn measures twice say of its angles, at full resolution."""

import math

import numpy as np

from tomoserve.geometry import Geometry
from tomoserve.preprocess.alignment.mirroring import smooth
from tomoserve.preprocess.alignment.sinogram import Sinogram

_GROUPS, _PAIRS = 16, 96


class Opposites:
    """The two measurements of each such ray in a sinogram of evenly spaced views."""

    def __init__(self, plane: np.ndarray, geometry: Geometry, sweeps: float) -> None:
        """They are smoothed over `sweeps` times the way that the rim moves between views."""
        angles = geometry.angles_deg
        self._geometry, self._step = geometry, float(angles[1] - angles[0])
        self._sinogram = Sinogram(plane - plane.mean(axis=0), angles, geometry)
        self._sigma = max(1.5, geometry.columns / 400, sweeps * self._sinogram.sweep_columns)
        self._columns = np.arange(geometry.columns)
        self._mirrored = 2 * geometry.axis_column - self._columns
        self._twice = (self._mirrored >= 0) & (self._mirrored <= self._columns[-1])

    def _sides(self, turned_deg: np.ndarray) -> np.ndarray:
        """`[side, angle, column]` of the rays so far past the first view, and their opposites."""
        at = self._geometry.angles_deg[0] + np.sign(self._step) * turned_deg
        one, other = (
            smooth(self._sinogram.parallel(each, self._geometry.axis_column), self._sigma)
            for each in (at, at + 180)
        )
        other = np.array([np.interp(self._mirrored, self._columns, row) for row in other])
        sides = np.stack([one, other])[..., self._twice]
        return np.asarray(sides - sides.mean(axis=2, keepdims=True))

    def mismatch(self) -> np.ndarray:
        """The mean squared difference of the two, in each of several ranges of angles."""
        one, other = self._sides(np.linspace(0, 180, _PAIRS, endpoint=False))
        return np.asarray(np.square(one - other).reshape(_GROUPS, -1).mean(axis=1) + 1e-30)

    def lead_steps(self) -> tuple[float, float]:
        """By how many steps the scan is past 180 degrees where its angles say so, and the error."""
        step = abs(self._step)
        margin = 3 * step + math.degrees(np.abs(self._geometry.fan_angles_rad()).max())
        if margin > 60:
            return 0.0, math.inf
        at = np.linspace(margin, 180 - margin, _PAIRS)
        one, other = self._sides(at)
        rates = (self._sides(at + 2 * step) - self._sides(at - 2 * step)) / 4
        shift = np.gradient(one + other, axis=1)  # as an error of the axis column gives
        rates -= shift * (rates.mean(axis=0) * shift).sum() / (np.square(shift).sum() + 1e-30)
        if not (energy := float((rates[0] * rates[1]).sum())) > 0:
            return 0.0, math.inf
        rate = rates.mean(axis=0)
        lead = float(((other - one) * rate).sum()) / energy
        pulls = ((other - one) * rate - lead * rates[0] * rates[1]).reshape(_GROUPS, -1).sum(axis=1)
        return lead, float(np.linalg.norm(pulls)) / energy
