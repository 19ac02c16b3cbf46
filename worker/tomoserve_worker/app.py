"""The Celery app of the workers, and of Celery's own tools."""

from functools import cached_property

from celery import Celery
from kombu import Queue

from tomoserve.service.jobs.queues import celery_settings, shared_queues
from tomoserve.service.jobs.workers import Lane


class App(Celery):
    @cached_property
    def Worker(self) -> type:
        """What `tomoserve worker` and `celery worker` both start."""
        return self.subclass_with_self("tomoserve_worker.node:NodeWorker", reverse="Worker")


def build_app(redis_url: str) -> Celery:
    app = App("tomoserve", include=["tomoserve_worker.tasks"])
    queues = [name for lane in Lane.every() for name in shared_queues(lane.name)]
    app.conf.update(
        celery_settings(redis_url),
        task_queues=[Queue(name, routing_key=name) for name in queues],
        task_default_queue=queues[0],
        # A task is fetched only when a process is free, so that it waits where any worker can
        # take it. There is no prefetch count, which a lost acknowledgement would use up for good.
        worker_disable_prefetch=True,
        worker_prefetch_multiplier=0,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_send_task_events=True,
        worker_consumer="tomoserve_worker.node:NodeConsumer",
        # CUDA fails after a fork, and OpenMP hangs.
        worker_pool_start_method="spawn",
        worker_proc_alive_timeout=300,
        worker_lost_wait=1,
        broker_connection_retry_on_startup=True,
        broker_channel_error_retry=True,
    )
    return app
