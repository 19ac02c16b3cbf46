"""The three tasks, one for each step of a job, and the signals of a pool process.

Celery shows a task's arguments, result and exception to whoever watches it. So the arguments are
ids, the result is a fixed phrase, and an exception is reduced to the name of its type.
"""

import logging
from functools import cache
from typing import TYPE_CHECKING, Any

import celery
from billiard.process import current_process
from celery import current_app, shared_task, signals

from tomoserve.service.jobs.queues import COMPUTE, FINISH, PREPARE, Task
from tomoserve_worker.devices.slots import Node
from tomoserve_worker.errors import StepFailed

if TYPE_CHECKING:
    from tomoserve_worker.process import WorkerProcess

log = logging.getLogger(__name__)


@shared_task(name=PREPARE, bind=True, throws=(StepFailed,))
def prepare(self: celery.Task, job: str) -> str:
    """Decide what all slabs must agree on, and cut the job."""
    return _run(self, job, "prepare")


@shared_task(name=COMPUTE, bind=True, throws=(StepFailed,))
def compute(self: celery.Task, job: str, slab: int) -> str:
    """Compute one slab."""
    return _run(self, job, str(slab))


@shared_task(name=FINISH, bind=True, throws=(StepFailed,))
def finish(self: celery.Task, job: str) -> str:
    """Join the slabs, and publish the result."""
    return _run(self, job, "finish")


def _run(task: celery.Task, job: str, step: str) -> str:
    route = task.request.delivery_info
    try:
        return _process().run(
            Task(task.request.id, job, step, route["routing_key"], route["priority"] or 0)
        )
    except StepFailed as error:
        kind = str(error)
    except Exception as error:  # The step is sent again, at the latest when its lease lapses.
        log.exception("task failed", extra={"job": job, "step": step})
        kind = type(error).__name__
    # Outside the handlers, or the traceback would quote the first exception.
    raise StepFailed(kind)


@cache
def _process() -> "WorkerProcess":
    # Only pool processes load the pipelines.
    from tomoserve_worker.process import WorkerProcess

    node = Node.model_validate_json(current_app.conf.tomoserve_node)
    # A replacement gets the index, and so the device, of the process that died.
    return WorkerProcess(node, current_process().index)


@signals.worker_process_init.connect
def _start_process(**_: Any) -> None:
    _process()


@signals.worker_process_shutdown.connect
def _end_process(**_: Any) -> None:
    _process().retire()


@signals.setup_logging.connect
def _keep_our_logging(**_: Any) -> None:
    """Celery leaves logging alone when anything listens to this signal."""
