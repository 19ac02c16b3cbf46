"""What a job would decide about its scan, without reconstructing it."""

from typing import Any

from tomoserve.data import Scan
from tomoserve.methods.common import scans
from tomoserve.spec.job import Job


def preview_scan(job: Job, scan: Scan) -> dict[str, Any]:
    """`job`, `findings` and `warnings`, as JSON values and as the job's report would have them.

    `job` holds only `geometry`, `grid`, `preprocess`, and `read` where that has anything to say.
    This reads a part of the scan, and raises `InputError` where the job would be refused.
    """
    monitor = scans.Warnings()
    examined = scans.examine(
        scan, job.geometry, job.grid, job.preprocess, monitor, accept=lambda _: None
    )
    plan = examined.plan(job, [])
    filled = plan.job.model_dump(
        mode="json", include={"read", "geometry", "grid", "preprocess"}, exclude_none=True
    )
    return {
        "job": {part: fields for part, fields in filled.items() if fields},
        "findings": plan.findings,
        "warnings": monitor.messages,
    }
