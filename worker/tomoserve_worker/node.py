"""The worker's main process: Celery's consumer, and the periodic work. It never touches CUDA."""

import logging
import os
import signal
import threading
from contextlib import suppress
from typing import Any

import billiard
from celery import signals
from celery.apps.worker import Worker
from celery.concurrency import get_implementation
from celery.concurrency.prefork import TaskPool
from celery.worker.consumer import Consumer
from celery.worker.state import maybe_shutdown
from kombu import Connection

from tomoserve.errors import TomoserveError
from tomoserve.service.core import Service
from tomoserve.service.jobs.queues import shared_queues, sized_queue
from tomoserve.service.jobs.upkeep import start_upkeep
from tomoserve.service.logs import set_up_logging
from tomoserve.service.settings import load_settings
from tomoserve.service.storage.rights import allows_monitoring, check_rights_at_start
from tomoserve_worker import bridges
from tomoserve_worker.devices.lending import lock_path
from tomoserve_worker.devices.slots import DRAIN, HAND_BACK, Node, plan_node

log = logging.getLogger(__name__)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class NodeWorker(Worker):
    """Celery's worker, with a process for each device, on the queues of the lanes it can serve."""

    def __init__(self, **options: Any) -> None:
        try:
            if get_implementation(options.get("pool") or "prefork") is not TaskPool:
                raise TomoserveError("Only Celery's prefork pool can run jobs. Leave out --pool.")
            settings = load_settings(workers=options.get("concurrency") or None)
            set_up_logging("worker", settings.log_level)
            self._service = Service(settings)
            check_rights_at_start(self._service.broker)
            self._node = node = plan_node(settings)
        except TomoserveError as error:
            raise SystemExit(f"Error: {error}") from None
        _prepare_pool(node)
        self.app.conf.tomoserve_node = node.model_dump_json()
        queues = [
            queue
            for lane in node.lanes()
            for queue in (*shared_queues(lane.name), sized_queue(lane.name, node.memory_bytes))
        ]
        ours = {
            "hostname": options.get("hostname") or node.name,
            "queues": options.get("queues") or queues,
            "concurrency": len(node.slots),
            "without_gossip": True,
            "without_mingle": True,
        }
        if not allows_monitoring(self._service.broker):
            log.warning("Celery's tools will not see this worker: the Redis user lacks channels")
            self.app.conf.worker_enable_remote_control = False
            ours |= {"task_events": False, "without_heartbeat": True}
        super().__init__(**options | ours)

    def start(self) -> None:
        """Run until SIGTERM or Ctrl-C."""
        signals.worker_shutting_down.connect(self._drain, weak=False)
        # Inherited, so that the signal cannot kill a pool process that is still starting.
        signal.signal(HAND_BACK, signal.SIG_IGN)
        threads = [*start_upkeep(self._service), *bridges.start(self._service)]
        log.info("starting", extra={"devices": [slot.device for slot in self._node.slots]})
        try:
            super().start()
        finally:
            for thread in threads:
                thread.stop()
            lock_path(self._node).unlink(missing_ok=True)
        log.info("stopped")

    def _drain(self, sig: str, **_: Any) -> None:
        wait_s = self._service.settings.drain_s if sig == "SIGTERM" else 0
        _tell_pool(DRAIN)
        timer = threading.Timer(wait_s, _tell_pool, [HAND_BACK])
        timer.daemon = True
        timer.start()


class NodeConsumer(Consumer):
    """Celery's consumer, with two changes for which it has no setting."""

    def connect(self) -> Connection:
        connection = super().connect()
        # The reconciler sends again what was fetched and not begun. Kombu would try to as well,
        # and would dump the task into a temporary file if the broker were away.
        connection.default_channel.do_restore = False
        return connection

    def ensure_connected(self, conn: Connection) -> Connection:
        """Is back within a second of the broker, where Celery waits up to 30 s."""
        return conn.ensure_connection(
            interval_start=0.1, interval_step=0.1, interval_max=1, callback=maybe_shutdown
        )


def _prepare_pool(node: Node) -> None:
    # Pool processes start afresh, and read their settings from the environment.
    os.environ["TOMOSERVE_THREADS"] = str(node.threads)
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, str(node.threads))
    # After a kill the pool's helper removes its semaphores, and need not say so in plain text.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:semaphore_tracker")
    # The pool's logger does not propagate, and would print plain text.
    billiard.get_logger().handlers = logging.root.handlers


def _tell_pool(number: int) -> None:
    for child in billiard.active_children():
        with suppress(ProcessLookupError):
            os.kill(child.pid, number)
