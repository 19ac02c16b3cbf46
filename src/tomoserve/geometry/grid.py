"""The voxels of a volume."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tomoserve.errors import InputError
from tomoserve.geometry.arguments import finite, is_unset, positive, set_fields, whole


@dataclass(frozen=True, kw_only=True)
class Grid:
    """Voxels `[slice, y, x]`, square within a slice.

    Args:
        shape: Voxels along slice, y and x.
        voxel_mm: Size of a voxel within a slice.
        slice_mm: Distance between slices. Default: `voxel_mm`.
        centre_mm: The (z, y, x) of the grid's middle, with the rotation axis at y = x = 0 and y
            pointing up. Move it to reconstruct a region of interest.

    Example:
        >>> from tomoserve import Grid
        >>> Grid(shape=(40, 512, 512), voxel_mm=0.5, slice_mm=2).spacing_mm
        (2.0, 0.5, 0.5)
    """

    shape: tuple[int, int, int]
    voxel_mm: float = 1.0
    slice_mm: float = math.nan
    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name in ("shape", "centre_mm"):
            if np.shape(getattr(self, name)) != (3,):
                raise InputError(f"{name} needs three values: slice, y and x.", name)
        set_fields(
            self,
            shape=tuple(whole("shape", size) for size in self.shape),
            voxel_mm=positive("voxel_mm", self.voxel_mm),
            slice_mm=positive(
                "slice_mm", self.voxel_mm if is_unset(self.slice_mm) else self.slice_mm
            ),
            centre_mm=tuple(finite("centre_mm", value) for value in self.centre_mm),
        )

    @property
    def spacing_mm(self) -> tuple[float, float, float]:
        """Voxel size along (slice, y, x)."""
        return (self.slice_mm, self.voxel_mm, self.voxel_mm)

    @property
    def reach_mm(self) -> float:
        """Distance from the rotation axis to the farthest corner."""
        _, y, x = (
            abs(centre) + size * self.voxel_mm / 2
            for centre, size in zip(self.centre_mm, self.shape, strict=True)
        )
        return math.hypot(x, y)

    def coordinates_mm(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The z, y and x of voxel centres along each array axis. y falls with the row index."""
        z, y, x = (np.arange(size) - (size - 1) / 2 for size in self.shape)
        return (
            self.centre_mm[0] + z * self.slice_mm,
            self.centre_mm[1] - y * self.voxel_mm,
            self.centre_mm[2] + x * self.voxel_mm,
        )

    def slab(self, start: int, stop: int) -> Self:
        """The slices `start` to `stop`, in the place that they have in this grid."""
        z = self.centre_mm[0] + (start + stop - self.shape[0]) / 2 * self.slice_mm
        return replace(
            self, shape=(stop - start, *self.shape[1:]), centre_mm=(z, *self.centre_mm[1:])
        )
