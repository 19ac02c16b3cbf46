"""The worker's main process: Celery's consumer, and the periodic work. It never touches CUDA."""

import logging
import os
import signal
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import billiard
from celery import signals

from tomoserve.service.core import Service
from tomoserve.service.jobs.upkeep import start_upkeep
from tomoserve.service.logs import set_up_logging
from tomoserve.service.settings import Settings
from tomoserve.service.storage.rights import check_rights_at_start
from tomoserve_worker import bridges
from tomoserve_worker.app import build_app
from tomoserve_worker.devices.lending import lock_path
from tomoserve_worker.devices.slots import DRAIN, HAND_BACK, plan_node

log = logging.getLogger(__name__)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def run_node(settings: Settings, stated: Mapping[str, Any]) -> int:
    """Run until SIGTERM or Ctrl-C. `stated` are the settings that came from flags."""
    set_up_logging("worker", settings.log_level)
    service = Service(settings)
    check_rights_at_start(service.broker)
    node = plan_node(settings)
    # Pool processes start afresh, and read their settings from the environment.
    os.environ |= {f"TOMOSERVE_{k.upper()}": str(v) for k, v in stated.items() if v is not None}
    os.environ["TOMOSERVE_THREADS"] = str(node.threads)
    for name in _THREAD_VARIABLES:
        os.environ.setdefault(name, str(node.threads))
    # After a kill the pool's helper removes its semaphores, and need not say so in plain text.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:semaphore_tracker")
    # The pool's logger does not propagate, and would print plain text.
    billiard.get_logger().handlers = logging.root.handlers

    def drain(sig: str, **_: Any) -> None:
        wait_s = settings.drain_s if sig == "SIGTERM" else 0
        _tell_pool(DRAIN)
        timer = threading.Timer(wait_s, _tell_pool, [HAND_BACK])
        timer.daemon = True
        timer.start()

    signals.worker_shutting_down.connect(drain, weak=False)
    # Inherited, so that the signal cannot kill a pool process that is still starting.
    signal.signal(HAND_BACK, signal.SIG_IGN)
    threads = [*start_upkeep(service), *bridges.start(service)]
    worker = build_app(service.broker.url, node).Worker(
        hostname=node.name,
        concurrency=len(node.slots),
        pool_cls="prefork",
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    log.info("starting", extra={"devices": [slot.device for slot in node.slots]})
    try:
        worker.start()
    finally:
        for thread in threads:
            thread.stop()
        lock_path(node).unlink(missing_ok=True)
    log.info("stopped")
    return int(worker.exitcode or 0)


def _tell_pool(number: int) -> None:
    for child in billiard.active_children():
        with suppress(ProcessLookupError):
            os.kill(child.pid, number)
