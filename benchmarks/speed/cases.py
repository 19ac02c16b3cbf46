"""The problems of the speed table, each with its analytic answer."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomoserve import ConeBeam, FanBeam, Grid, ParallelBeam
from tomoserve.geometry import Geometry
from tomoserve.phantoms import shepp_logan

SUBSETS, ITERATIONS = 8, 10


@dataclass(frozen=True)
class Case:
    title: str
    work: str
    """`pair`, `forward`, `fbp` or `osem`."""
    geometry: Geometry
    grid: Grid
    peers: tuple[str, ...]
    goal: int
    """The ratio to reach on two threads."""

    @property
    def updates(self) -> int:
        """Voxel-view updates in one run."""
        passes = {"pair": 2, "osem": 2 * ITERATIONS}.get(self.work, 1)
        return passes * math.prod(self.grid.shape) * self.geometry.shape[0]

    @property
    def stack(self) -> bool:
        return not isinstance(self.geometry, ConeBeam)

    def slices(self, count: int) -> "Case":
        """The same stack with another number of slices."""
        grid = replace(self.grid, shape=(count, *self.grid.shape[1:]))
        return replace(self, geometry=self.geometry.select_rows(0, count), grid=grid)

    def arrays(self, cache: Path) -> tuple[np.ndarray, np.ndarray]:
        """The phantom's voxels and its exact projections."""
        one = self.slices(1) if self.stack else self
        file = cache / f"{type(self.geometry).__name__}-{self.grid.shape[1]}.npz"
        if not file.exists():
            size_mm = self.grid.shape[1] * self.grid.voxel_mm
            phantom = shepp_logan(size_mm, 0.02, solid=not self.stack)
            np.savez(file, phantom.sample(one.grid, 2), phantom.project(one.geometry))
        volume, projections = np.load(file).values()
        if not self.stack:
            return volume, projections
        return np.repeat(volume, self.geometry.rows, 0), np.repeat(
            projections, self.geometry.rows, 1
        )


def cases(shrink: int = 1) -> dict[str, Case]:
    """The rows of the table. `shrink` divides every size, to check that they run."""

    def turn(views: int, span: int = 360) -> np.ndarray:
        return np.linspace(0, span, views // shrink, endpoint=False)

    fan = FanBeam(
        angles_deg=turn(800),
        columns=640 // shrink,
        pixel_mm=1.7 * shrink,
        source_to_axis_mm=850,
        source_to_detector_mm=1450,
    )
    side = 256 // shrink
    cone = ConeBeam(
        angles_deg=turn(360),
        rows=side,
        columns=side,
        pixel_mm=1.5 * shrink,
        source_to_axis_mm=1000,
        source_to_detector_mm=1500,
    )
    slice_grid = Grid(shape=(1, 2 * side, 2 * side), voxel_mm=shrink)
    cube = Grid(shape=(side, side, side), voxel_mm=shrink)
    pair = Case("Fan forward + adjoint, 1 slice", "pair", fan, slice_grid, ("astra",), 25)
    stack = pair.slices(32)
    return {
        "fan": pair,
        "fan-stack": replace(stack, title="Fan forward + adjoint, 32 slices", goal=70),
        "osem": replace(stack, title="osem 8 x 10, 32 slices, whole job", work="osem", goal=50),
        "fbp": Case(
            "Parallel FBP, 2048^2, 8 slices",
            "fbp",
            ParallelBeam(angles_deg=turn(1800, 180), rows=8, columns=8 * side),
            Grid(shape=(8, 8 * side, 8 * side)),
            ("astra", "algotom", "scikit-image"),
            15,
        ),
        "fdk": Case("FDK, 256^3", "fbp", cone, cube, ("rtk",), 22),
        "cone": Case("Cone forward, 256^3", "forward", cone, cube, ("rtk",), 15),
    }
