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
    """`pair`, `forward`, `adjoint`, `fbp`, `raw` (`fbp` from counts in a file) or `osem`."""
    geometry: Geometry
    grid: Grid
    peers: tuple[str, ...]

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
            # The longest rays keep about a tenth of the beam, at any size.
            phantom = shepp_logan(size_mm, 8 / size_mm, solid=not self.stack)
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
    pair = Case("Fan forward + adjoint, 1 slice", "pair", fan, slice_grid, ("astra",))
    stack = pair.slices(32)
    parallel = Case(
        "Parallel FBP, 2048^2, 16 slices",
        "fbp",
        ParallelBeam(angles_deg=turn(1800, 180), rows=16, columns=8 * side),
        Grid(shape=(16, 8 * side, 8 * side)),
        ("ducc0", "algotom", "astra", "scikit-image"),
    )
    return {
        "fan": pair,
        "fan-stack": replace(stack, title="Fan forward + adjoint, 32 slices"),
        "osem": replace(stack, title="osem 8 x 10, 32 slices, whole job", work="osem"),
        "fbp": parallel,
        "raw": replace(
            parallel, title="The same from counts in HDF5", work="raw", peers=("ducc0",)
        ),
        "fdk": Case("FDK, 256^3", "fbp", cone, cube, ("rtk",)),
        "cone": Case("Cone forward, 256^3", "forward", cone, cube, ("rtk",)),
        "cone-adjoint": Case("Cone adjoint, 256^3", "adjoint", cone, cube, ("rtk",)),
    }
