"""One slice of a regular scan as a stack of eight with an eighth of the views.

A view at t + 90 degrees sees what the view at t sees of the image turned by a quarter; with a
centred detector, the view at -t sees the mirrored image, backwards. The CPU kernels take little
more than twice as long for eight slices as for one, since the slices share their weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tomoserve.geometry import Geometry, Grid

_POSES = 8
# The copies must pay: enough views are spared, of an image large enough and not too large.
_LEAST_SAVING, _LEAST_VIEWS, _SIDES = 3, 64, range(64, 2049)
Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Fold:
    """View `v` of the scan is view `base[v]` of the stack's slice `pose[v]`.

    Pose `p` is the image turned clockwise `p % 4` times, and from 4 on then mirrored in x.
    """

    geometry: Geometry
    grid: Grid
    base: np.ndarray
    pose: np.ndarray

    def forward(self, of_stack: Operator, volume: np.ndarray) -> np.ndarray:
        stack = np.empty(self.grid.shape, np.float32)
        stack[0], stack[1] = volume[0], np.rot90(volume[0], -1)
        stack[2:4] = stack[:2, ::-1, ::-1]
        stack[4:] = stack[:4, :, ::-1]
        rows = of_stack(stack)[self.base, self.pose]
        rows[self.pose >= 4] = rows[self.pose >= 4, ::-1]
        return rows[:, None]

    def adjoint(self, of_stack: Operator, projections: np.ndarray) -> np.ndarray:
        rows = np.zeros(self.geometry.shape, np.float32)
        for row, base, pose in zip(projections[:, 0], self.base, self.pose, strict=True):
            rows[base, pose] += row[::-1] if pose >= 4 else row
        stack = of_stack(rows)
        # Poses that differ by flips alone are added first, so that only one sum is transposed.
        turned = stack[:4] + stack[4:, :, ::-1]
        even, odd = turned[:2] + turned[2:, ::-1, ::-1]
        return np.asarray(even + np.rot90(odd))[None]


def find_fold(geometry: Geometry, grid: Grid) -> Fold | None:
    """The fold of a single, square, centred slice, where that saves time."""
    slices, height, width = grid.shape
    if not geometry.independent_slices or slices > 1 or height != width or any(grid.centre_mm[1:]):
        return None
    if width not in _SIDES or len(geometry.angles_deg) < _LEAST_VIEWS:
        return None
    turns, rest = np.divmod(np.round(geometry.angles_deg, 9), 90)
    mirrored = (rest > 45) & (geometry.axis_column == (geometry.columns - 1) / 2)
    angles, base = np.unique(np.round(np.where(mirrored, 90 - rest, rest), 8), return_inverse=True)
    if _LEAST_SAVING * len(angles) > len(base):
        return None
    return Fold(
        replace(geometry, angles_deg=angles, rows=_POSES),
        replace(grid, shape=(_POSES, height, width)),
        base,
        (turns + mirrored).astype(int) % 4 + 4 * mirrored,
    )
