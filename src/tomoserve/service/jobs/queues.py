"""Celery's queues, and sending the steps of jobs to them as tasks.

A lane holds the work for one kind of worker, in these queues:

    <lane>                  `prepare`; and, at the higher priority, whatever has had its turn
                            before: a job's only slab, `finish`, and a step that is tried again
    <lane>:slabs-<n>        the slabs of jobs that have at most 4, 16 or 64 of them, or `more`
    <lane>:memory-<bytes>   steps that a smaller worker has passed on to those of this size

A worker takes turns among its queues, so a small job passes a large one and neither starves.
Priorities alone would let a stream of small jobs hold up a large one for ever.
lua/queue.lua names each step's queue, and finds the tasks that were lost.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from celery import Celery

from tomoserve.service.storage.broker import PREFIX, TIMEOUT_S, Broker

log = logging.getLogger(__name__)
PREPARE, COMPUTE, FINISH = "tomoserve.prepare", "tomoserve.compute", "tomoserve.finish"
_START = f"{PREFIX}tasks:"


def shared_queues(lane: str) -> list[str]:
    """The queues that every worker of the lane reads."""
    return [_START + lane, *(f"{_START}{lane}:slabs-{most}" for most in (4, 16, 64, "more"))]


def sized_queue(lane: str, memory_bytes: int) -> str:
    """The queue that only the lane's workers with this much memory read."""
    return f"{_START}{lane}:memory-{memory_bytes}"


def lane_of(queue: str) -> str:
    return queue.removeprefix(_START).partition(":")[0]


@dataclass(frozen=True)
class Task:
    """One sending of a step, which is `prepare`, a slab's index or `finish`."""

    id: str
    job: str
    step: str
    queue: str
    priority: int

    def signature(self) -> tuple[str, tuple[str] | tuple[str, int]]:
        """Its name and arguments. They hold nothing that a user wrote."""
        if self.step.isdigit():
            return COMPUTE, (self.job, int(self.step))
        return {"prepare": PREPARE, "finish": FINISH}[self.step], (self.job,)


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


def celery_settings(redis_url: str) -> dict[str, Any]:
    """What the senders, the workers and Celery's own tools must agree on."""
    url = celery_url(redis_url)
    return {
        "broker_url": url,
        # These two hold even where another program's CELERY_BROKER_URL is set.
        "broker_read_url": url,
        "broker_write_url": url,
        "broker_pool_acquire_timeout": TIMEOUT_S,
        "broker_transport_options": {
            # On Redis, 0 is the higher priority, and its list has the queue's own name.
            "priority_steps": [0, 1],
            "sep": "#",
            "queue_order_strategy": "round_robin",
            # Leases keep work safe, so Kombu need not write each fetched task to disk again.
            "ack_emulation": False,
            "max_retries": 0,
            "socket_connect_timeout": 2,
            "socket_timeout": TIMEOUT_S,
            "socket_keepalive": True,
        },
        "accept_content": ["json"],
        "task_serializer": "json",
        "task_ignore_result": True,
    }


class Dispatcher:
    """Safe to share between threads."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self.app = Celery("tomoserve", set_as_current=False)
        self.app.conf.update(celery_settings(broker.url))

    def call(self, operation: str, **arguments: Any) -> Any:
        """`Broker.call`, and then send a task for each step that the operation left waiting."""
        reply = self._broker.call(operation, **arguments)
        if isinstance(reply, dict) and (tasks := reply.pop("tasks", None)):
            try:
                self.send([Task(**task) for task in tasks])
            except Exception:  # The steps are recorded, so the operation has succeeded.
                log.warning("tasks were not sent, and are left to the reconciler", exc_info=True)
        return reply

    def send(self, tasks: Sequence[Task]) -> None:
        with self.app.producer_or_acquire() as producer, producer.batch():
            for task in tasks:
                self.app.send_task(
                    *task.signature(),
                    task_id=task.id,
                    queue=task.queue,
                    priority=task.priority,
                    producer=producer,
                    retry=False,
                    ignore_result=True,
                    add_to_parent=False,
                )
