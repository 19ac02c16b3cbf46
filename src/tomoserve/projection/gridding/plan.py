"""What gridding needs to know of a scan and a grid, on any device.

A view's backprojection is a sum of plane waves, one for each sample of its spectrum. The samples
lie on a line through the frequency plane. They are spread over that plane's cells with a small
window, the plane is transformed, and the image is divided by the window's own transform.

The views are filtered and cut off as for the backprojector, and their spectra are weighted with
that of linear interpolation. So the two give one image, up to the frequencies that `_FADE` drops.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, special

from tomoserve.geometry import Geometry, Grid

# kTaps and kPhaseBits of the kernels: the window's width in cells, and its table's steps in each.
TAPS, PHASES = 4, 512
# Cells for each voxel, and the Kaiser-Bessel shape that suits them (Beatty et al., IEEE TMI 24,
# 2005). What lies outside the image then folds into its edge at about a thousandth.
_OVERSAMPLING = 2
_SHAPE = math.pi * math.sqrt((TAPS * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)
# Linear interpolation has frequencies past the detector's limit of half a cycle a pixel. They fade
# out over this range: a sharp cut at the limit would make edges ring.
_FADE = 0.5, 0.75
# Columns between a view's end and its periodic copy, over which that fade's ripple dies.
_GUARD = 16
# The samples of a spectrum come in whole runs of this many, kShiftRun of the CPU kernel.
RUN = 32

# The cost of a sample and of a cell, in voxel updates of the backprojector. Under the least count
# of those for a slice, making the tables takes as long as gridding saves.
_SAMPLE_COST, _CELL_COST, _LEAST_UPDATES = 80, 12, 1 << 23


@dataclass(frozen=True, eq=False)
class Plan:
    """Where the samples of each view's spectrum lie, and how they are weighted."""

    length: int
    """The period of a filtered view, in columns. Sample `k` has `k / length` cycles a column."""
    profile: np.ndarray
    """The weight of each sample. Its conjugate, opposite the origin, has the same."""
    centres: np.ndarray
    """For each view, the filtered column on which voxel `(ny // 2, nx // 2)` falls."""
    steps: np.ndarray
    """For each view, the cells along x and y from one sample to the next."""
    cells: tuple[int, int]
    """The frequency plane's size along y and x."""


def _cells(voxels: int) -> int:
    return 8 * int(fft.next_fast_len(-(-_OVERSAMPLING * voxels // 8), real=True))


def plan_for(geometry: Geometry, grid: Grid, before: int, after: int) -> Plan:
    """The plan for filtered views with `before` and `after` columns beside the detector's."""
    turn, (_, ny, nx) = np.radians(geometry.angles_deg), grid.shape
    _, y, x = grid.coordinates_mm()
    cos, sin = np.cos(turn) / geometry.pixel_mm, np.sin(turn) / geometry.pixel_mm
    axis, width = geometry.axis_column + before, before + geometry.columns + after
    corners = axis + np.outer(x[[0, 0, -1, -1]], cos) + np.outer(y[[0, -1, 0, -1]], sin)
    # No voxel may fall on a periodic copy of the view.
    least = max(width, corners.max() + 1, width - corners.min(), 4 * RUN) + _GUARD
    length = 8 * int(fft.next_fast_len(math.ceil(least / 8), real=True))

    frequency = np.arange(RUN * math.ceil(_FADE[1] * length / RUN)) / length
    fade = np.cos(np.pi / 2 * np.clip((frequency - _FADE[0]) / (_FADE[1] - _FADE[0]), 0, 1)) ** 2
    profile = np.sinc(frequency) ** 2 * fade / length
    profile[0] /= 2
    cells = _cells(ny), _cells(nx)
    steps = np.stack([cos * cells[1], -sin * cells[0]], axis=1) * grid.voxel_mm / length
    return Plan(length, profile, axis + x[nx // 2] * cos + y[ny // 2] * sin, steps, cells)


def pays(plan: Plan, grid: Grid) -> bool:
    """Whether gridding is faster than backprojection.

    Neither the number of slices nor the device has a say, so that neither changes the image.
    """
    views = len(plan.steps)
    cost = _SAMPLE_COST * views * len(plan.profile) + _CELL_COST * math.prod(plan.cells)
    return views * math.prod(grid.shape[1:]) > max(cost, _LEAST_UPDATES)


@cache
def window() -> np.ndarray:
    """`[phase, tap]`: a sample at `cell + phase / PHASES` gives this to `cell - 1 + tap`."""
    away = (np.arange(TAPS) - 1 - np.arange(PHASES)[:, None] / PHASES) / (TAPS / 2)
    # Less its value at the edge, it ends without a step.
    return np.asarray((special.i0(_SHAPE * np.sqrt(1 - away**2)) - 1) / special.i0(_SHAPE), "f4")


def gains(voxels: int, cells: int) -> np.ndarray:
    """For each voxel along a side, the inverse of the window's transform."""
    cycles = TAPS * (np.arange(voxels) - voxels // 2) / cells
    root = np.sqrt(_SHAPE**2 - (np.pi * cycles) ** 2)
    return np.asarray(special.i0(_SHAPE) / TAPS / (np.sinh(root) / root - np.sinc(cycles)), "f4")


def places(voxels: int, cells: int) -> np.ndarray:
    """Where each voxel along a side lies in the transformed plane."""
    return (np.arange(voxels) - voxels // 2) % cells
