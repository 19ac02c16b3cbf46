"""Celery's configuration, and the one task."""

from functools import cache
from typing import TYPE_CHECKING, Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from billiard.process import current_process
from celery import Celery, Task, current_app, shared_task, signals
from kombu import Queue

from tomoserve.service.storage.broker import PREFIX
from tomoserve_worker.devices.slots import Node

if TYPE_CHECKING:
    from tomoserve_worker.process import WorkerProcess


def celery_url(url: str) -> str:
    """A redis-py URL as Kombu spells it."""
    parts = urlsplit(url)
    query = dict(parse_qsl(parts.query))
    if parts.scheme == "rediss":
        # Kombu would otherwise accept any certificate, which redis-py does not.
        query.setdefault("ssl_cert_reqs", "required")
    if database := query.pop("db", None):
        if parts.scheme == "unix":
            query["virtual_host"] = database
        else:
            parts = parts._replace(path=f"/{database}")
    scheme = "redis+socket" if parts.scheme == "unix" else parts.scheme
    return f"{scheme}://{parts.netloc}{parts.path}" + (f"?{urlencode(query)}" if query else "")


def build_app(redis_url: str, node: Node) -> Celery:
    app = Celery("tomoserve", broker=celery_url(redis_url), include=[__name__])
    queues = [lane.queue for lane in node.lanes()]
    app.conf.update(
        tomoserve_node=node.model_dump_json(),
        accept_content=["json"],
        task_serializer="json",
        task_ignore_result=True,
        task_queues=[Queue(name, routing_key=name) for name in queues],
        task_default_queue=queues[0],
        task_create_missing_queues=False,
        # Leases, not acknowledgements, keep work safe. A ticket is fetched when a process is free,
        # with no prefetch count: each acknowledgement lost with the broker would use one up for
        # good, until the worker fetched nothing.
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=0,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        # CUDA fails after a fork, and OpenMP hangs.
        worker_pool_start_method="spawn",
        worker_proc_alive_timeout=300,
        worker_lost_wait=1,
        worker_enable_remote_control=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            "unacked_key": f"{PREFIX}unacked",
            "unacked_index_key": f"{PREFIX}unacked_index",
            "unacked_mutex_key": f"{PREFIX}unacked_mutex",
            "socket_keepalive": True,
        },
    )
    return app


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


@shared_task(name="tomoserve.step", bind=True)
def step(self: Task) -> None:
    """Redeem a ticket: run the step that is due in the lane whose queue it came from."""
    _process().redeem(self.request.delivery_info["routing_key"].rpartition(":")[2])
