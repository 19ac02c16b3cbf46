"""What keeps the service whole: lapsed leases, lost tasks, retention, leftover files.

Every API and worker process does all of it, and any one of them is enough.
"""

import logging
import threading
from collections.abc import Callable
from contextlib import closing
from typing import Any

from tomoserve.errors import TomoserveError
from tomoserve.service.access.audit import AuditLog
from tomoserve.service.core import Service
from tomoserve.service.errors import NotFound
from tomoserve.service.jobs.queues import lane_of, shared_queues, sized_queue
from tomoserve.service.jobs.workers import Lane
from tomoserve.service.storage.records import is_id
from tomoserve.service.storage.store import remove

log = logging.getLogger(__name__)
_BATCH = 200
_LOST_FILES_S = 3600


class Periodic:
    """Calls `work` on a thread of its own, now and every `period_s`, whatever it raises."""

    def __init__(self, name: str, period_s: float, work: Callable[[], object]) -> None:
        self._stopping = threading.Event()
        self._thread = threading.Thread(
            target=self._run, args=(name, period_s, work), name=name, daemon=True
        )
        self._thread.start()

    def stop(self, wait_s: float = 0) -> None:
        self._stopping.set()
        self._thread.join(wait_s)

    def _run(self, name: str, period_s: float, work: Callable[[], object]) -> None:
        failing = False
        while not self._stopping.is_set():
            try:
                work()
            except Exception as error:
                if not failing:  # An outage is one line, not one a round.
                    ours = isinstance(error, TomoserveError)
                    log.warning("%s: %s", name, error if ours else "failed", exc_info=not ours)
                failing = True
            else:
                if failing:
                    log.info("%s: works again", name)
                failing = False
            self._stopping.wait(period_s)


def start_upkeep(service: Service) -> list[Periodic]:
    """A thread each, so that removing a large folder never delays a dead worker's replacement."""
    period = service.settings.heartbeat_s
    return [
        Periodic("reconciling", period, lambda: reconcile(service)),
        Periodic("tidying", period, lambda: tidy(service)),
        Periodic("finding lost files", _LOST_FILES_S, lambda: adopt_lost_files(service)),
    ]


def reconcile(service: Service) -> None:
    """Take back the steps of silent workers, and send again what is recorded but not queued."""
    heartbeat_ms = int(1000 * service.settings.heartbeat_s)
    found = service.dispatcher.call(
        "reconcile",
        attempts=service.settings.attempts,
        grace=3 * heartbeat_ms,
        patience=heartbeat_ms,
    )
    _log_taken(found["taken"])
    for queue in set(found["queues"]):
        if not _is_read(service, queue):
            service.dispatcher.call("abandon_queue", queue=queue)


def _is_read(service: Service, queue: str) -> bool:
    """False for the queue of a size of worker that has gone."""
    lane = lane_of(queue)
    return queue in shared_queues(lane) or any(
        queue == sized_queue(lane, worker.memory_bytes)
        for worker in service.workers.serving(Lane.named(lane))
    )


def succeed_worker(service: Service, worker: str) -> None:
    """Take back the step of a process that is known to be dead."""
    attempts = service.settings.attempts
    _log_taken(service.dispatcher.call("succeed_worker", worker=worker, attempts=attempts)["taken"])


def _log_taken(steps: list[dict[str, Any]]) -> None:
    for step in steps:
        if "worker" in step:
            log.warning("step taken back from its worker", extra=step)


def tidy(service: Service) -> None:
    """Apply retention, and remove the files that no record needs."""
    if days := service.settings.retention_days:
        _audit(service, service.broker.call("expire", age=int(days * 86_400_000), limit=_BATCH))
    for id in service.broker.call("untidy", limit=_BATCH):
        tidy_folder(service, id)
        service.broker.call("tidied", id=id)


def adopt_lost_files(service: Service) -> None:
    """Put the folders that have no record under retention.

    Its time counts from now and not from the files' age, so a start with the wrong broker removes
    nothing.
    """
    ids, lost = service.store.ids(), 0
    for start in range(0, len(ids), _BATCH):
        lost += service.broker.call("adopt", ids=ids[start : start + _BATCH])["lost"]
    if lost:
        log.warning("%d folders have no record in the broker; retention will remove them", lost)


def _audit(service: Service, removed: list[dict[str, str]]) -> None:
    if removed:
        with closing(AuditLog(service.settings.data_dir)) as audit:
            for record in removed:
                noun = "dataset" if is_id(record["id"], "ds") else "job"
                audit.record(owner=record.get("owner"), action="retention", **{noun: record["id"]})


def tidy_folder(service: Service, id: str) -> None:
    """Remove the folder if its record is gone, or its scratch files if its job has ended."""
    try:
        if is_id(id, "ds"):
            service.datasets.get(id, None)
        elif (job := service.jobs.get(id, None)).ended:
            service.store.job(id).tidy(job.result_token)
    except NotFound:
        remove(service.store.folder(id))
