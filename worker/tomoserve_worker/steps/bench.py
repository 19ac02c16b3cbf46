"""What a worker's process keeps between steps: open inputs, and the scan that is being tuned."""

import math
import threading
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tomoserve.data import Inputs, Scan
from tomoserve.projection.devices import is_broken, release
from tomoserve.service.jobs.inputs import open_inputs
from tomoserve.service.jobs.leases import Lease
from tomoserve.service.storage.records import WorkerRecord
from tomoserve.spec.job import Job
from tomoserve_worker.devices.lending import DeviceLocks

# Inputs that took longer than this to open, such as a long DICOM series, are kept for the job's
# next part. Others are opened anew, which lets go of whatever the last part read.
_SLOW_TO_OPEN_S = 0.25
# One trial slice is usually followed by another. A scan up to this size waits in memory so long.
_TRIAL_BYTES, _TRIAL_S = 256 << 20, 300.0


@dataclass
class _Trial:
    """The inputs of the last job with `grid.slices`, and what was decided about them."""

    key: str
    inputs: Inputs
    decisions: dict[str, Any] = field(default_factory=dict)
    used: float = field(default_factory=time.monotonic)


@dataclass
class Bench:
    """Used by one step at a time."""

    worker: WorkerRecord
    locks: DeviceLocks
    leaving: threading.Event
    touched: set[str] = field(default_factory=set)
    """Other processes' GPUs that this one has borrowed."""
    _opened: tuple[str, Inputs, bool] | None = None
    _trial: _Trial | None = None

    def inputs(self, lease: Lease, job: Job) -> Inputs:
        if job.grid.slices:
            return self._trial_inputs(lease, job)
        self._trial = None
        if self._opened is None or self._opened[0] != lease.job.id:
            self._opened, began = None, time.monotonic()
            inputs = open_inputs(lease.service, job, lease.job.owner)
            self._opened = lease.job.id, inputs, time.monotonic() - began > _SLOW_TO_OPEN_S
        return self._opened[1]

    @property
    def decisions(self) -> dict[str, Any] | None:
        """`Context.decisions` for the inputs that were last asked for."""
        return self._trial.decisions if self._trial else None

    def _trial_inputs(self, lease: Lease, job: Job) -> Inputs:
        # An input cannot be deleted while a job names it, and one that changes fails the job.
        key = f"{lease.job.owner} {job.model_dump_json(include={'inputs', 'read'})}"
        if self._trial is None or self._trial.key != key:
            self._opened = self._trial = None
            inputs = open_inputs(lease.service, job, lease.job.owner)
            room = min(_TRIAL_BYTES, self.worker.memory_bytes // 8)
            scans = [_in_memory(scan, room) for scan in inputs.every("scan", Scan)]
            self._trial = _Trial(key, Inputs({**inputs.roles, "scan": scans}))
        self._trial.used = time.monotonic()
        return self._trial.inputs

    def clear(self, *, job_goes_on: bool, directly: bool = False) -> None:
        """Let go of device memory, and of the inputs unless they may soon be wanted again."""
        if self._opened and not (directly or (job_goes_on and self._opened[2])):
            self._opened = None
        release(self.worker.device)

    def broken(self) -> list[str]:
        """The GPUs that this process can no longer use."""
        return list(filter(is_broken, sorted({self.worker.device, *self.touched})))

    def close_inputs(self) -> None:
        """For an idle process."""
        self._opened = None
        if self._trial and time.monotonic() - self._trial.used > _TRIAL_S:
            self._trial = None


def _in_memory(scan: Scan, room: int) -> Scan:
    if math.prod(scan.projections.shape) * scan.projections.dtype.itemsize > room:
        return scan
    projections = np.asarray(scan.projections[:])
    projections.flags.writeable = False
    return replace(scan, projections=projections)
