"""How much one caller may ask of the service."""

import math
from typing import Annotated

from pydantic import BaseModel, ByteSize, ConfigDict, Field, PositiveFloat, PositiveInt

from tomoserve.errors import LimitError
from tomoserve.io.limits import ReadLimits, size_text
from tomoserve.spec.base import Demand
from tomoserve.spec.job import Job

GIB = 1 << 30
Size = Annotated[ByteSize, Field(gt=0)]


class Limits(BaseModel):
    """Each is set by `TOMOSERVE_LIMITS__<NAME>`. The defaults lie well above real use."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    upload_bytes: Size = ByteSize(64 * GIB)
    """One upload."""
    unpacked_bytes: Size = ByteSize(256 * GIB)
    """What an archive or a file's header may declare."""
    files: PositiveInt = 50_000
    """Files in one upload or archive."""
    json_bytes: Size = ByteSize(8 << 20)
    """A job, or any other body that is not an upload."""
    grid_voxels: PositiveInt = 1 << 35
    """Values in one result."""
    iterations: PositiveInt = 20_000
    """Iterations of one job."""
    job_memory_bytes: Size = ByteSize(256 * GIB)
    """Estimated memory of the smallest part that a job can be cut into."""
    queue_length: PositiveInt = 2_000
    """Unfinished jobs of one owner."""
    storage_bytes: Size | None = None
    """Datasets and results of one owner, unless that owner has a quota of their own."""
    requests_per_second: PositiveFloat = 500
    """Sustained rate of one key at one API process. Ten seconds' worth may come at once."""
    streams: PositiveInt = 2_000
    """Open event streams of one key at one API process."""

    def read_limits(self) -> ReadLimits:
        """The part of these limits that the readers enforce."""
        return ReadLimits(max_bytes=self.unpacked_bytes, max_files=self.files, symbolic_links=False)

    def check_job(self, job: Job, demand: Demand) -> None:
        """Raise `LimitError` where `job` asks for too much."""
        # A sweep's runs share one step, so their iterations add up.
        counts = [getattr(run.method, "iterations", None) for run in job.swept()]
        iterations = sum(count for count in counts if isinstance(count, int))
        if iterations > self.iterations:
            raise LimitError(
                f"{iterations:,} iterations are more than this service's limit of "
                f"{self.iterations:,}. Ask for fewer.",
                "method.iterations",
            )
        voxels = math.prod(demand.output_shape)
        if voxels > self.grid_voxels:
            raise LimitError(
                f"A result of shape {demand.output_shape} has {voxels:,} values, and this "
                f"service's limit is {self.grid_voxels:,}. Use a smaller or coarser grid.",
                "grid.shape",
            )
        if demand.memory_bytes > self.job_memory_bytes:
            advice = demand.mend(self.job_memory_bytes) or "Use a smaller or coarser grid."
            raise LimitError(
                f"This job needs about {size_text(demand.memory_bytes)} on one worker, and this "
                f"service's limit is {size_text(self.job_memory_bytes)}. {advice}",
                "grid.shape",
            )
