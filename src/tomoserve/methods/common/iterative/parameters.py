"""Parameters that the iterative methods share."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from tomoserve.data import Inputs, Scan
from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.near_circle import as_read
from tomoserve.methods.common.iterative.cone_slabs import ConeSlabs
from tomoserve.methods.common.scoring_parameters import REFERENCE, Scored
from tomoserve.resolve import Setup, resolve_scan
from tomoserve.spec.base import MAX_ITERATIONS, Demand, Role

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

Iterations = Annotated[int, Field(ge=1, le=MAX_ITERATIONS)]
Subsets = Annotated[int, Field(ge=1, le=1024)]
HALO_SLICES = 8
_TABLE_COPIES = 8
Weight = Annotated[float, Field(ge=0, le=1e18)]


class Iterative(Scored):
    """A method that improves its image step by step."""

    iterations: Iterations | None = None
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Stop once an iteration changes the image by less than this share of its norm. Slices that
    are independent stop one by one. 0 stops only when nothing changes."""

    @property
    def couples_slices(self) -> bool:
        """Whether a prior joins neighbouring slices."""
        return False


class Reconstruction(Iterative):
    """An iterative method on projections."""

    roles = {"scan": Role("scan"), **REFERENCE}
    copies: ClassVar[tuple[int, int]]
    """How many volumes and how many sets of projections it holds at once."""
    least_cut_bytes: ClassVar[int] = 4 << 30
    """By default, a cone-beam job that needs less than this stays whole."""

    extend_grid: bool = True
    """Where the object reaches beyond the grid, solve for what lies outside too and crop the
    result. Otherwise that material piles up at the rim."""
    slabs: Annotated[int, Field(ge=1, le=1024)] | None = None
    """Cone beam: the most overlapping slabs to cut the job into. More need less memory each, and
    more work in all. Default: from the job's size and its cone angle; one below 4 GiB."""

    def unused(self, job: "Job", inputs: Inputs) -> dict[str, str]:
        unused = super().unused(job, inputs)
        scan = inputs.one("scan", Scan)
        geometry = resolve_scan(job.geometry, job.grid, scan, job.preprocess.binning).geometry
        if self.slabs and geometry.independent_slices:
            unused["method.slabs"] = "only a cone beam is cut into overlapping slabs"
        return unused

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        setup = resolve_scan(
            job.geometry, job.grid, inputs.one("scan", Scan), job.preprocess.binning
        )
        self.check_reconstruction(job, inputs, setup.grid)
        setup = replace(setup, geometry=as_read(setup.geometry, setup.grid))
        memory = self.memory_bytes(setup, setup.grid)
        return Demand(setup.grid.shape, memory, partial(self._advise_slabs, setup))

    def _advise_slabs(self, setup: Setup, available: int) -> str:
        if setup.geometry.independent_slices:
            return ""
        count = self.cone_slabs(setup.geometry, setup.grid).fewest_within(available)
        if not count:
            return "No number of method.slabs would fit, so use a smaller or coarser grid."
        return f"Set method.slabs to {count}, which cuts it into overlapping slabs that fit."

    def cone_slabs(self, geometry: Geometry, grid: Grid, radius_mm: float = 0.0) -> ConeSlabs:
        """The slabs into which it may cut a cone-beam job."""
        volumes, projections = self.copies
        # A method with a prior starts from FBP, so its error at a cut is small from the start.
        halo = HALO_SLICES // 2 if isinstance(self, Regularised) else HALO_SLICES
        copies = (volumes + self.shared_copies, projections)
        return ConeSlabs(geometry, grid, copies, halo, radius_mm)

    def cone_parts(self, geometry: Geometry, grid: Grid) -> list[tuple[int, int]]:
        """The slices of each of those slabs."""
        slabs = self.cone_slabs(geometry, grid)
        small = slabs.memory_bytes(0, grid.shape[0]) < self.least_cut_bytes
        return slabs.parts(self.slabs or (1 if small else None))

    def memory_bytes(self, setup: Setup, solved: Grid) -> int:
        """What one part needs, where it solves on `solved` to give the setup's grid."""
        if not setup.geometry.independent_slices:
            slabs = self.cone_slabs(setup.geometry, setup.grid)
            parts = self.cone_parts(setup.geometry, setup.grid)
            if len(parts) > 1 or setup.geometry.helical:
                return max(slabs.memory_bytes(*part) for part in parts)
        volumes, projections = self.copies
        demand = replace(setup, grid=solved).demand(
            volumes=volumes + self.shared_copies, projections=projections
        )
        if self.couples_slices and setup.geometry.independent_slices:
            return demand.memory_bytes * held_slices(setup.grid.shape)
        return demand.memory_bytes

    def gpu_copies(self, cone: bool) -> tuple[float, float]:
        """`copies` on a GPU, where kernels need fewer temporaries, and layouts of their own."""
        return self.copies

    def gpu_bytes(self, geometry: Geometry, grid: Grid, scored: bool = False) -> float:
        """What its solver holds on a GPU at most. `scored` says that the job has a reference."""
        volumes, projections = self.gpu_copies(not geometry.independent_slices)
        # Slices that have stopped are kept apart from the solver's.
        volumes += scored + 2 * (self.tolerance > 0)
        shared = self.shared_copies / (grid.shape[0] if geometry.independent_slices else 1)
        voxels, readings = math.prod(grid.shape), math.prod(geometry.shape)
        # The rays' tables, of all views and of the subsets.
        tables = _TABLE_COPIES * readings / geometry.rows
        return 4 * ((volumes + shared) * voxels + projections * readings + tables)

    @property
    def shared_copies(self) -> float:
        """Further volumes that it holds, of which independent slices need only one slice."""
        return 0


class Regularised(Iterative):
    """The weight and the reach of a prior."""

    strength: Annotated[float, Field(ge=0, le=1000)] = 1.0
    """Multiplies the weight of the prior: 2 is smoother, 0.5 keeps more detail and more noise."""
    weight: Weight | None = None
    """Weight of the prior at strength 1. Default: chosen from the data."""
    prior_axes: Literal["2d", "3d"] = "2d"
    """Whether the prior acts within each slice, or between slices too."""

    @property
    def couples_slices(self) -> bool:
        return self.prior_axes == "3d"


def coupled_slices(shape: tuple[int, ...]) -> int:
    """Slices in each part of a volume whose prior is 3D: fewer where they are large."""
    return 16 if shape[1] * shape[2] > 1024**2 else 48


def held_slices(shape: tuple[int, ...]) -> int:
    """Slices of such a part together with its halo."""
    return min(shape[0], coupled_slices(shape) + 2 * HALO_SLICES)
