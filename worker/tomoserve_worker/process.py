"""A pool process: one device, one step at a time."""

import logging
import math
import os
import signal
import socket
import threading
import time
from contextlib import suppress
from functools import partial
from importlib import import_module

from tomoserve.projection.cpu import instruction_set
from tomoserve.service.core import Service
from tomoserve.service.errors import StorageFull, Unavailable
from tomoserve.service.jobs.leases import Lease
from tomoserve.service.jobs.upkeep import Periodic, succeed_worker, tidy_folder
from tomoserve.service.jobs.workers import Lane
from tomoserve.service.logs import log_fields, set_up_logging
from tomoserve.service.settings import load_settings
from tomoserve.service.storage.records import WorkerRecord
from tomoserve_worker.devices.lending import DeviceLocks
from tomoserve_worker.devices.slots import DRAIN, HAND_BACK, Node
from tomoserve_worker.failures import settle
from tomoserve_worker.reporter import HandBack, patiently
from tomoserve_worker.steps import Attempt, Bench

log = logging.getLogger(__name__)


class WorkerProcess:
    def __init__(self, node: Node, index: int) -> None:
        settings = load_settings()
        set_up_logging("worker", settings.log_level)
        os.nice(5)  # Where they share cores with us, the API and the broker answer first.
        self._service = Service(settings)
        self._leaving = threading.Event()
        self._draining = threading.Event()
        signal.signal(DRAIN, lambda *_: self._draining.set())
        signal.signal(HAND_BACK, lambda *_: self._leaving.set())
        self._lanes = {lane.name: lane for lane in node.lanes()}
        slot = node.slots[index]
        threads = f"{node.threads} thread{'s' * (node.threads != 1)}"
        self._record = WorkerRecord(
            id=f"{node.name}-{index}",
            host=socket.gethostname(),
            pid=os.getpid(),
            threads=node.threads,
            memory_bytes=node.memory_bytes,
            modules=node.modules,
            device=slot.device,
            description=slot.description or f"{instruction_set()} kernels, {threads}",
        )
        self._working = threading.Lock()
        self._locks = DeviceLocks(node, index)
        self._bench = Bench(self._record, self._locks, self._leaving)
        with suppress(Unavailable, StorageFull):
            succeed_worker(self._service, self._record.id)
        # The first job should not pay for the imports.
        import_module("tomoserve.methods.fbp.pipeline")
        self._last_ticket = time.monotonic()
        self._heartbeat = Periodic("announcing", settings.heartbeat_s, self._announce)
        self._watch = Periodic("looking for work", settings.heartbeat_s, self._look_for_work)

    def redeem(self, lane: str) -> None:
        """A ticket has come for the lane."""
        self._last_ticket = math.inf
        try:
            self._work(self._lanes[lane])
        finally:
            self._last_ticket = time.monotonic()

    def _look_for_work(self) -> None:
        """Claim without a ticket after a quiet spell, as while Celery waits to reconnect."""
        quiet_s = self._service.settings.lease_s / 2
        for lane in self._lanes.values():
            while time.monotonic() - self._last_ticket > quiet_s and self._work(lane):
                log.info("ran a step for which no ticket had come")

    def _work(self, lane: Lane) -> bool:
        """Claim one step, and run it and those that directly follow. False if there was none."""
        with self._working, self._locks.own(), log_fields(worker=self._record.id):
            try:
                lease = None if self._draining.is_set() else self._claim(lane)
            except (Unavailable, StorageFull):
                return False  # The ticket is issued again once the broker is back.
            if lease is None:
                return False
            self._record = self._record.model_copy(update={"state": "busy", "job": lease.job.id})
            try:
                while lease is not None:
                    step = lease.step
                    with log_fields(job=lease.job.id, step=step):
                        lease = self._attempt(lease)
            finally:
                self._record = self._record.model_copy(update={"state": "idle", "job": None})
                self._bench.clear(job_goes_on=step != "finish")
            return True

    def retire(self) -> None:
        self._draining.set()
        with self._working:  # Celery does not know of a step that was claimed without a ticket.
            self._watch.stop()
        self._heartbeat.stop(wait_s=1)
        self._record = self._record.model_copy(update={"state": "gone"})
        with suppress(Unavailable, StorageFull):
            self._announce()

    def _announce(self) -> None:
        if path := self._service.settings.alive_file:
            path.touch()
        record = self._record
        if self._draining.is_set() and record.state != "gone":
            record = record.model_copy(update={"state": "draining"})
        self._service.workers.announce(record)

    def _claim(self, lane: Lane) -> Lease | None:
        # The largest worker also takes what fits nowhere, and fails it with the reason.
        own = self._record.memory_bytes
        peers = self._service.workers.serving(lane)
        limit = own if any(worker.memory_bytes > own for worker in peers) else None
        return Lease.claim(self._service, lane.name, self._record.id, limit)

    def _attempt(self, lease: Lease) -> Lease | None:
        began = time.monotonic()
        log.debug("step started", extra={"attempt": lease.attempt})
        try:
            following = Attempt(lease, self._bench).run()
        except Exception as error:
            with suppress(HandBack):
                patiently(partial(settle, lease, error), self._leaving)
            with suppress(Unavailable):
                # Whatever this attempt wrote after the job had ended is its own to remove.
                tidy_folder(self._service, lease.job.id)
            return None
        seconds = round(time.monotonic() - began, 3)
        log.info("step finished", extra={"attempt": lease.attempt, "seconds": seconds})
        return following
