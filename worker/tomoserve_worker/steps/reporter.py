"""The thread that keeps a lease alive and publishes what its step says.

The computing thread only leaves things here, so it neither waits for the broker nor stops when
the broker is away.
"""

import logging
import os
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from tomoserve.errors import Cancelled
from tomoserve.service.errors import StorageFull, Unavailable
from tomoserve.service.jobs.leases import Lease, LeaseLost

log = logging.getLogger(__name__)
Reply = TypeVar("Reply")
Event = tuple[str, Mapping[str, Any]]
Rows = Mapping[int, Mapping[str, float]]
_PERIOD_S = 0.1
# A step that has not noticed by then that it should stop is in one long call.
_DEAF_S = 30


class HandBack(Cancelled):
    """The worker is shutting down, and another is to go on with this step."""


def patiently(call: Callable[[], Reply], leaving: threading.Event) -> Reply:
    """`call`, again and again while the broker is away, so that finished work is not lost."""
    while True:
        try:
            return call()
        except (Unavailable, StorageFull):
            if leaving.is_set():
                raise HandBack from None
            time.sleep(0.25)


class Reporter:
    """`curve` turns this step's rows of metrics into events. `lost` is set with the lease."""

    def __init__(self, lease: Lease) -> None:
        self.lost = False
        self.curve: Callable[[Rows], list[Event]] = lambda rows: []
        self._lease = lease
        self._lock = threading.Lock()
        self._rows: dict[int, Mapping[str, float]] = {}
        self._warnings: list[str] = []
        self._events: dict[str, Mapping[str, Any]] = {}
        self._fields: dict[str, Any] = {}
        self._sent = time.monotonic()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="reporting", daemon=True)
        self._thread.start()

    def row(self, iteration: int, values: Mapping[str, float]) -> None:
        with self._lock:
            self._rows[iteration] = values

    def warn(self, message: str) -> None:
        with self._lock:
            self._warnings.append(message)

    def event(self, name: str, data: Mapping[str, Any]) -> None:
        """Only the latest of each name is sent."""
        with self._lock:
            self._events[name] = data

    def update(self, **fields: Any) -> None:
        """Arguments of `Lease.report`; the latest are sent."""
        with self._lock:
            self._fields |= fields

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def flush(self, *, renew: bool = False) -> None:
        """Send what has gathered. If that fails, it is kept for the next time."""
        with self._lock:
            taken = rows, warnings, events, fields = (
                self._rows,
                self._warnings,
                self._events,
                self._fields,
            )
            self._rows, self._warnings, self._events, self._fields = {}, [], {}, {}
        if not (renew or any(taken)):
            return
        try:
            points = self.curve(rows) if rows else []
            self._lease.report(events=[*points, *events.items()], warnings=warnings, **fields)
        except (Unavailable, StorageFull):
            with self._lock:
                self._rows, self._warnings = rows | self._rows, warnings + self._warnings
                self._events, self._fields = events | self._events, fields | self._fields
            raise
        self._sent = time.monotonic()

    def _run(self) -> None:
        heartbeat_s = self._lease.service.settings.heartbeat_s
        while not self.lost and not self._stopping.wait(_PERIOD_S):
            try:
                self.flush(renew=time.monotonic() - self._sent >= heartbeat_s)
            except LeaseLost:
                self.lost = True
            except (Unavailable, StorageFull):
                pass
            except Exception:  # The heartbeat matters more than whatever could not be sent.
                log.exception("could not report", extra={"job": self._lease.job.id})
        # Counted in ticks, not by the clock, so that time spent frozen does not count.
        if not any(self._stopping.wait(1) for _ in range(_DEAF_S)):
            log.error("the step does not stop; restarting", extra={"job": self._lease.job.id})
            os._exit(1)
