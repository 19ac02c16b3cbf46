"""Prometheus metrics. Labels hold routes, methods, states and devices, never a caller's words."""

from collections import Counter
from collections.abc import Iterator, Mapping
from http import HTTPMethod

import prometheus_client as prometheus
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from tomoserve.service.core import Service
from tomoserve.service.errors import StorageFull, Unavailable
from tomoserve.service.jobs.statistics import Histogram, read_statistics

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_LATENCIES = (0.005, 0.025, 0.1, 0.5, 2.5, 15, 120)


class Metrics:
    """This process's requests, and the whole service's queue and workers."""

    def __init__(self, service: Service) -> None:
        prometheus.disable_created_metrics()
        self._registry = registry = prometheus.CollectorRegistry()
        self._requests = prometheus.Counter(
            "tomoserve_http_requests",
            "Requests answered by this process.",
            ("method", "route", "status"),
            registry=registry,
        )
        self._latency = prometheus.Histogram(
            "tomoserve_http_request_seconds",
            "Time until a response starts.",
            ("method", "route"),
            buckets=_LATENCIES,
            registry=registry,
        )
        self.streams = prometheus.Gauge(
            "tomoserve_event_streams", "Event streams open at this process.", registry=registry
        )
        prometheus.ProcessCollector(registry=registry)
        registry.register(_Shared(service))

    def observe(self, method: str, route: str | None, status: int, seconds: float) -> None:
        labels = (method if method in HTTPMethod.__members__ else "other", route or "none")
        self._requests.labels(*labels, status).inc()
        self._latency.labels(*labels).observe(seconds)

    def render(self) -> bytes:
        """Blocks on the broker."""
        return prometheus.generate_latest(self._registry)


class _Shared(Collector):
    """Read from the broker at each scrape, so every API process reports the same."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        free = max(0, self._service.store.free_bytes())
        yield GaugeMetricFamily("tomoserve_disk_free_bytes", "Room in the data folder.", free)
        try:
            families = [*self._jobs(), *self._workers()]
        except (Unavailable, StorageFull):
            families = []
        yield GaugeMetricFamily("tomoserve_broker_up", "Whether Redis answers.", bool(families))
        yield from families

    def _jobs(self) -> Iterator[Metric]:
        found = read_statistics(self._service.broker)
        yield _gauge("tomoserve_jobs", "Stored jobs.", "state", found.jobs)
        waiting = {"any": 0, "cuda": 0} | found.waiting_steps
        yield _gauge("tomoserve_waiting_steps", "Steps that wait for a worker.", "lane", waiting)
        yield GaugeMetricFamily(
            "tomoserve_oldest_wait_seconds", "Age of the oldest queued job.", found.oldest_wait_s
        )
        ended = CounterMetricFamily(
            "tomoserve_jobs_ended", "Jobs that ended.", labels=("method", "state")
        )
        for labels, count in found.ended.items():
            ended.add_metric(labels, count)
        yield ended
        yield _histogram("tomoserve_job_wait_seconds", "From submission to start.", found.wait_s)
        yield _histogram("tomoserve_job_run_seconds", "From start to success.", found.run_s)
        yield CounterMetricFamily(
            "tomoserve_lapsed_leases", "Steps taken back from a worker.", found.lapsed_leases
        )

    def _workers(self) -> Iterator[Metric]:
        workers = self._service.workers.list()
        states = {"idle": 0, "busy": 0} | Counter[str](worker.state for worker in workers)
        yield _gauge("tomoserve_workers", "Live worker processes.", "state", states)
        labels = ("worker", "host", "device")
        busy = GaugeMetricFamily("tomoserve_device_busy", "1 while computing.", labels=labels)
        memory = GaugeMetricFamily(
            "tomoserve_device_memory_bytes", "Memory that a worker may use.", labels=labels
        )
        for worker in workers:
            busy.add_metric((worker.id, worker.host, worker.device), worker.job is not None)
            memory.add_metric((worker.id, worker.host, worker.device), worker.memory_bytes)
        yield from (busy, memory)


def _gauge(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=(label,))
    for key, value in values.items():
        family.add_metric((key,), value)
    return family


def _histogram(name: str, meaning: str, by_method: Mapping[str, Histogram]) -> Metric:
    family = HistogramMetricFamily(name, meaning, labels=("method",))
    for method, histogram in by_method.items():
        family.add_metric((method,), histogram.buckets, histogram.sum)
    return family
