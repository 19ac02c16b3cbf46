"""A pool process: one device, one step at a time."""

import logging
import os
import signal
import socket
import threading
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import import_module

from tomoserve.projection.cpu import instruction_set
from tomoserve.service.core import Service
from tomoserve.service.errors import StorageFull, Unavailable
from tomoserve.service.jobs.leases import Lease, new_token
from tomoserve.service.jobs.queues import Task
from tomoserve.service.jobs.upkeep import Periodic, succeed_worker, tidy_folder
from tomoserve.service.logs import log_fields, set_up_logging
from tomoserve.service.settings import load_settings
from tomoserve.service.storage.records import WorkerRecord
from tomoserve_worker.devices import health
from tomoserve_worker.devices.lending import DeviceLocks
from tomoserve_worker.devices.slots import DRAIN, HAND_BACK, Node
from tomoserve_worker.errors import StepFailed
from tomoserve_worker.steps.attempt import Attempt
from tomoserve_worker.steps.bench import Bench
from tomoserve_worker.steps.failures import FAILED, HANDED_BACK, GpuBroken, settle
from tomoserve_worker.steps.reporter import HandBack, patiently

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
        slot = node.slots[index % len(node.slots)]  # Celery can be told to add processes.
        health.take_up(slot.device, self._draining)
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
        self._last_step = time.monotonic()
        self._heartbeat = Periodic("announcing", settings.heartbeat_s, self._beat)

    def run(self, task: Task) -> str:
        """Run the task's step if that still waits. Returns what became of it, in a few words."""
        with self._working, self._locks.own(), log_fields(worker=self._record.id, job=task.job):
            if self._draining.is_set():
                return HANDED_BACK  # Nobody has claimed it, so the reconciler sends it again.
            outcome, following = self._run_step(task)
            # Celery brings a draining worker nothing more. It still ends the job that it is at,
            # which might otherwise wait for the next start with its result computed.
            while following and self._draining.is_set() and not self._leaving.is_set():
                _, following = self._run_step(replace(task, step=following))
            return outcome

    def _run_step(self, task: Task) -> tuple[str, str | None]:
        record, following = self._record, None
        claim = partial(
            Lease.claim, self._service, task, record.id, record.memory_bytes, new_token()
        )
        try:
            lease = patiently(claim, self._draining)
        except HandBack:
            return HANDED_BACK, None
        if lease is None:
            return "skipped", None
        self._record = record.model_copy(update={"state": "busy", "job": task.job})
        try:
            with log_fields(step=task.step):
                outcome, following = self._attempt(lease)
        finally:
            self._record, self._last_step = record, time.monotonic()
            self._bench.clear(job_goes_on=task.step != "finish", directly=following is not None)
        return outcome, following

    def retire(self) -> None:
        self._draining.set()
        self._heartbeat.stop(wait_s=1)
        self._record = self._record.model_copy(update={"state": "gone"})
        with suppress(Unavailable, StorageFull):
            self._announce()

    def _beat(self) -> None:
        idle_s = time.monotonic() - self._last_step
        if idle_s > self._service.settings.heartbeat_s and self._working.acquire(blocking=False):
            self._bench.close_inputs()  # The job's next step went to another process.
            self._working.release()
        self._announce()

    def _announce(self) -> None:
        if path := self._service.settings.alive_file:
            path.touch()
        record = self._record
        if self._draining.is_set() and record.state != "gone":
            record = record.model_copy(update={"state": "draining"})
        self._service.workers.announce(record)

    def _attempt(self, lease: Lease) -> tuple[str, str | None]:
        began = time.monotonic()
        log.debug("step started", extra={"attempt": lease.attempt})
        try:
            following = Attempt(lease, self._bench).run()
        except Exception as error:
            outcome, broken = HANDED_BACK, self._bench.broken()
            if broken:
                log.error("a GPU failed; restarting", exc_info=error, extra={"devices": broken})
            with suppress(HandBack):
                cause = GpuBroken() if broken else error
                outcome = patiently(partial(settle, lease, cause), self._leaving)
            with suppress(Unavailable):
                # Whatever this attempt wrote after the job had ended is its own to remove.
                tidy_folder(self._service, lease.job.id)
            if broken:
                self.retire()
                health.restart()
            if outcome == FAILED:
                raise StepFailed(type(error).__name__) from None
            return outcome, None
        seconds = round(time.monotonic() - began, 3)
        log.info("step finished", extra={"attempt": lease.attempt, "seconds": seconds})
        return "finished", following
