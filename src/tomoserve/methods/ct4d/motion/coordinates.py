"""Coordinates that follow a CT's voxels, whatever its tilt and slice spacing."""

import itertools
from dataclasses import dataclass

import numpy as np

from tomoserve.data import Volume
from tomoserve.errors import InputError

LENGTH_UNITS_MM = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
AXES_TO_LPS = {"LPS": np.array([1.0, 1.0, 1.0]), "RAS": np.array([-1.0, -1.0, 1.0])}


@dataclass(frozen=True)
class VoxelCoordinates:
    """An affine map from (z, y, x) to the patient: `origin_mm + (z, y, x) @ steps_mm`.

    y and x are array indices. z counts mean slice steps: slice k is centred at `levels[k]`.
    """

    shape: tuple[int, ...]
    origin_mm: np.ndarray
    steps_mm: np.ndarray
    levels: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        """The z at which each slice begins, and the last ends."""
        padded = np.pad(self.levels, 1, "reflect", reflect_type="odd")
        if len(self.levels) == 1:
            padded = padded + np.array([-1, 0, 1])
        return (padded[1:] + padded[:-1]) / 2

    @property
    def bounds(self) -> np.ndarray:
        """Least and greatest (z, y, x) within the CT."""
        first, last = self.edges[[0, -1]]
        return np.array([[first, -0.5, -0.5], [last, self.shape[1] - 0.5, self.shape[2] - 0.5]])

    def locate(self, points_mm: np.ndarray) -> np.ndarray:
        """The (z, y, x) of points in LPS."""
        return (points_mm - self.origin_mm) @ np.linalg.inv(self.steps_mm)


def frame_of(volume: Volume) -> VoxelCoordinates:
    """Without a placement, the first voxel is at the origin and indices rise along LPS."""
    spacing = np.array(volume.spacing_mm or (1.0, 1.0, 1.0))
    steps = spacing[:, None] * np.eye(3)[::-1]
    count = volume.shape[0]
    if (placement := volume.placement) is None:
        return VoxelCoordinates(
            volume.shape, np.zeros(3), steps, np.arange(count, dtype=np.float64)
        )

    positions = np.asarray(placement.positions_mm, dtype=np.float64)
    steps[1:] = spacing[1:, None] * [placement.y_direction, placement.x_direction]
    steps[0] = spacing[0] * np.cross(placement.x_direction, placement.y_direction)
    if count > 1:
        steps[0] = (positions[-1] - positions[0]) / (count - 1)
    if abs(np.linalg.det(steps)) > 0:
        located = (positions - positions[0]) @ np.linalg.inv(steps)
        if (np.diff(located[:, 0]) > 0).all() and np.abs(located[:, 1:]).max() < 0.25:
            return VoxelCoordinates(volume.shape, positions[0], steps, located[:, 0])
    raise InputError(
        "The CT's slices are not stacked along one line. Resample it to a regular grid first.",
        "inputs.volume",
    )


def check_mesh_fits(
    frame: VoxelCoordinates, points: np.ndarray, length_unit: str, axes: str
) -> None:
    """Refuse a mesh that misses the CT, and name the unit and axes under which it would not."""
    if _fits(frame, points * LENGTH_UNITS_MM[length_unit] * AXES_TO_LPS[axes]):
        return
    corners = np.array(list(itertools.product(*frame.bounds.T))) @ frame.steps_mm + frame.origin_mm
    message = (
        f"The mesh lies outside the CT, or is of another size. Read in {length_unit} and {axes}, "
        f"it spans {_span(points * LENGTH_UNITS_MM[length_unit] * AXES_TO_LPS[axes])}; the CT "
        f"spans {_span(corners)}. "
    )
    for other_axes, unit in itertools.product([axes, *AXES_TO_LPS], LENGTH_UNITS_MM):
        if _fits(frame, points * LENGTH_UNITS_MM[unit] * AXES_TO_LPS[other_axes]):
            raise InputError(
                f"{message}It fits with length_unit '{unit}' and axes '{other_axes}'.",
                "method.axes" if unit == length_unit else "method.length_unit",
            )
    raise InputError(
        f"{message}Check length_unit and axes, and that it is in this CT's patient coordinates.",
        "inputs.mesh",
    )


def _fits(frame: VoxelCoordinates, points_mm: np.ndarray) -> bool:
    located = frame.locate(points_mm)
    low, high = frame.bounds
    size = np.ptp(located, axis=0)
    shared = np.minimum(located.max(axis=0), high) - np.maximum(located.min(axis=0), low)
    # A CT may be a thin slab through the organ, so only its width limits the mesh's size.
    return bool(
        (shared > 0.5 * np.minimum(size, high - low)).all()
        and size.max() >= 2
        and (size[1:] <= 3 * (high - low)[1:]).all()
    )


def _span(points_mm: np.ndarray) -> str:
    ranges = zip("xyz", points_mm.min(axis=0), points_mm.max(axis=0), strict=True)
    return ", ".join(f"{axis} {low:.5g} to {high:.5g}" for axis, low, high in ranges) + " mm"
