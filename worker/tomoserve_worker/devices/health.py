"""A pool process and its GPU: proving it before any work, and starting afresh once it has failed.

After an illegal address or an ECC error, every CUDA call fails until the process ends. Celery then
starts another in its place, for the same device.
"""

import logging
import os
import threading
from typing import NoReturn

from tomoserve import selftest
from tomoserve.projection.devices import released_after, select

log = logging.getLogger(__name__)
_RETEST_S = 60


def take_up(device: str, stopping: threading.Event) -> None:
    """Make `device` this thread's own. Does not return if it fails its self-test."""
    if device == "cpu":
        return
    try:
        select(device)
        with released_after(device):
            selftest.self_test(device)
    except Exception:  # Whatever the driver raises, this card takes no work.
        log.exception("a GPU failed its self-test, and takes no work", extra={"device": device})
        # Celery gives no task to a process that has not finished starting.
        stopping.wait(_RETEST_S)
        restart()


def restart() -> NoReturn:
    """End this process without the clean-up in which a broken CUDA context may hang."""
    os._exit(1)
