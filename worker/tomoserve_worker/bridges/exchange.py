"""What every exchange with a peer has in common."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tomoserve.errors import TomoserveError
from tomoserve.service.access.audit import AuditLog
from tomoserve.service.core import Service
from tomoserve.service.jobs.upkeep import Periodic

DUPLICATE = 0x0111
"""The status with which some archives refuse an instance that they already hold."""


def is_out_of_resources(status: int) -> bool:
    """Whether a DICOM status says that the peer is full or busy, and so may do it later."""
    return status >> 8 == 0xA7


class PeerError(TomoserveError):
    """An exchange failed. The message goes on after the peer's name, and quotes none of its words,
    which may hold patient details. `lasting` says that asking again will not help."""

    def __init__(self, message: str, *, lasting: bool = False) -> None:
        super().__init__(message)
        self.lasting = lasting


class ClaimLost(TomoserveError):
    """Another worker has taken the work over, or its job is deleted."""


@contextmanager
def renewing(service: Service, operation: str, **claim: Any) -> Iterator[Callable[[], None]]:
    """Keep a claim's lease alive. Gives a check that raises `ClaimLost` once it is not ours."""
    lost = threading.Event()

    def renew() -> None:
        if not service.broker.call(operation, **claim):
            lost.set()

    def check() -> None:
        if lost.is_set():
            raise ClaimLost("The claim has passed to another worker.")

    heartbeat = Periodic(operation, service.settings.heartbeat_s, renew)
    try:
        yield check
    finally:
        heartbeat.stop()


def lease_ms(service: Service) -> int:
    return int(1000 * service.settings.lease_s)


def audit(service: Service, owner: str, action: str, **details: Any) -> None:
    """Add one entry to the audit log, and wait until it is written."""
    log = AuditLog(service.settings.data_dir)
    log.record(owner=owner, action=action, **details)
    log.close()
