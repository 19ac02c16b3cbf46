"""What becomes of a step that did not finish."""

import logging
from contextlib import suppress

from tomoserve.errors import TomoserveError
from tomoserve.service.errors import Unavailable, is_disk_full
from tomoserve.service.jobs.leases import Lease, LeaseLost
from tomoserve.service.storage.store import DISK_FULL
from tomoserve_worker.steps.outputs import ScratchLost
from tomoserve_worker.steps.reporter import HandBack

log = logging.getLogger(__name__)
FAILED, HANDED_BACK = "failed", "handed back"
_DISK_PATIENCE_S = 3600
_SHARING = "Check that the API and every worker share one TOMOSERVE_DATA_DIR, and may write to it."


class GpuBroken(Exception):
    """The step ended in a CUDA error after which every call of this process fails."""


def settle(lease: Lease, error: Exception) -> str:
    """Hand the step back, have it tried again, or fail its job with a reason. Returns which.

    A worker that wakes without its lease may meet any error first, since its files are gone too.
    """
    if not isinstance(error, LeaseLost):
        with suppress(LeaseLost):
            return _settle_held(lease, error)
    log.info("step abandoned: its job has ended, or another worker has it")
    return "abandoned"


def _settle_held(lease: Lease, error: Exception) -> str:
    pause_s = 2 * lease.service.settings.heartbeat_s
    if isinstance(error, HandBack):
        lease.release(blameless=True)
        log.info("step handed back")
        return HANDED_BACK
    if isinstance(error, GpuBroken):
        # It counts as an attempt, or a job that causes the error would bring down workers for ever.
        reason = "A GPU failed each time that it ran this job. The workers' logs have the error."
        lease.release(blameless=False, stage="waiting to retry", reason=reason)
        return HANDED_BACK
    if isinstance(error, ScratchLost):
        lease.start_over(f"The job's working files keep disappearing. {_SHARING}")
        log.warning("job starts over: its working files are missing or out of date")
        return "job starts over"
    if is_disk_full(error) or (
        isinstance(error, OSError) and lease.service.store.free_bytes() <= 0
    ):
        lease.release(
            blameless=True,
            delay_s=pause_s,
            stage="waiting for disk space",
            reason=DISK_FULL,
            patience_s=_DISK_PATIENCE_S,
        )
        log.warning("step waits for disk space")
        return "waits for disk space"
    if isinstance(error, Unavailable | OSError):
        reason = str(error) if isinstance(error, Unavailable) else _file_fault(error)
        delay_s = pause_s * 2 ** (lease.attempt - 1)
        lease.release(blameless=False, delay_s=delay_s, stage="waiting to retry", reason=reason)
        log.warning("step will be tried again", exc_info=error)
        return "will be tried again"
    if isinstance(error, TomoserveError):
        lease.fail(str(error), getattr(error, "field", None))
        log.info("job failed", extra={"exception": type(error).__name__})
    elif isinstance(error, MemoryError):
        lease.fail("The worker ran out of memory. Use a smaller grid.", "grid.shape")
        log.error("job failed", exc_info=error)
    else:
        lease.fail(
            f"A fault in tomoserve ({type(error).__name__}). The worker's log has the "
            "details under this job's id; please report them."
        )
        log.error("job failed", exc_info=error)
    return FAILED


def _file_fault(error: OSError) -> str:
    return f"The worker could not use the job's files ({error.strerror or 'I/O error'}). {_SHARING}"
