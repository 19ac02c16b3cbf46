"""One plane of a scan as parallel projections at any angle, for comparing rays."""

import math
from dataclasses import replace

import numpy as np

from tomoserve.geometry import Geometry

_SAME_DEG = 1e-3
_WIDEST_GAP_DEG = 50.0


class Sinogram:
    """Line integrals `[view, column]`, sorted by angle. `periodic` views repeat after a turn."""

    def __init__(
        self, values: np.ndarray, angles: np.ndarray, geometry: Geometry, periodic: bool = True
    ) -> None:
        self.values, self.geometry, self.periodic = values, geometry, periodic
        folded = np.round(angles % 360, 6) % 360 if periodic else angles
        self.angles, self._views = np.unique(folded, return_index=True)
        if periodic:
            # Start after the widest gap, so that a part of a turn is one rising run.
            first = (int(np.diff(self.angles, append=self.angles[0] + 360).argmax()) + 1) % len(
                self.angles
            )
            self.angles = np.concatenate([self.angles[first:], self.angles[:first] + 360])
            self._views = np.roll(self._views, -first)
        gaps = np.diff(self.angles) if len(self.angles) > 1 else np.array([360.0])
        self.step_deg = float(np.percentile(gaps, 75))
        self._reach = min(3 * self.step_deg, _WIDEST_GAP_DEG)

    def about(self, axis_column: float) -> Geometry:
        """The geometry, had it this axis."""
        return replace(self.geometry, axis_column=axis_column)

    def locate(self, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The views before and after each angle, the second one's share, and whether measured."""
        knots, views = self.angles, self._views
        if self.periodic:
            at = (at - knots[0] + _SAME_DEG) % 360 + knots[0] - _SAME_DEG
        knots, views = (
            np.append(knots, knots[0] + 360 if self.periodic else 1e12),
            np.append(views, views[0]),
        )
        before = (np.searchsorted(knots, at, side="right") - 1).clip(0, len(knots) - 2)
        past, gap = at - knots[before], np.diff(knots)[before]
        measured = (past >= -_SAME_DEG) & ((gap <= self._reach) | (past <= _SAME_DEG))
        return views[before], views[before + 1], (past / gap).clip(0, 1), measured

    def covers(self, angles: np.ndarray, axis_column: float) -> np.ndarray:
        """Whether the whole parallel projection at each angle was measured."""
        if not self.geometry.divergent:
            return self.locate(angles)[3]
        probes = np.linspace(0, self.geometry.columns - 1, 9)
        tilt = np.rad2deg(self.about(axis_column).fan_angles_rad(probes))
        return np.asarray(self.locate(angles[:, None] + tilt)[3].all(axis=1))

    def parallel(self, angles: np.ndarray, axis_column: float) -> np.ndarray:
        """Parallel projections `[angle, column]`. A column's ray in view t has the angle t - g."""
        tilt = np.rad2deg(self.about(axis_column).fan_angles_rad())
        if not tilt.any():
            before, after, share, _ = self.locate(angles)
            first, second, share = self.values[before], self.values[after], share[:, None]
        else:
            before, after, share, _ = self.locate(angles[:, None] + tilt)
            columns = np.arange(len(tilt))
            first, second = self.values[before, columns], self.values[after, columns]
        return first + (second - first) * share

    @property
    def sweep_columns(self) -> float:
        """How far a point at the detector's edge moves from one view to the next."""
        return math.radians(self.step_deg) * self.geometry.columns / 2
