"""Counts and histograms that Redis keeps for all processes."""

from dataclasses import dataclass

from tomoserve.service.storage.broker import Broker
from tomoserve.service.storage.records import STATES


@dataclass(frozen=True)
class Histogram:
    buckets: list[tuple[str, int]]
    """Upper bound in seconds and cumulative count, ending with `+Inf`, as Prometheus has them."""
    sum: float


@dataclass(frozen=True)
class Statistics:
    jobs: dict[str, int]
    """Stored jobs by state."""
    oldest_wait_s: float
    waiting_steps: dict[str, int]
    """Steps that wait for a worker, by lane: what to scale on."""
    ended: dict[tuple[str, str], int]
    """Jobs that ever ended, by method and state."""
    wait_s: dict[str, Histogram]
    """From submission to start, by method."""
    run_s: dict[str, Histogram]
    """From start to success, by method."""
    lapsed_leases: int


def read_statistics(broker: Broker, owner: str | None = None) -> Statistics:
    """`owner` narrows `jobs` and `oldest_wait_s`."""
    found = broker.call("statistics", states=STATES, owner=owner)
    counters = dict(found["counters"])
    series: dict[str, dict[str, dict[str, float]]] = {"ended": {}, "wait": {}, "run": {}}
    for field, value in counters.items():
        name, *labels = field.split(":")
        if name in series:
            series[name].setdefault(labels[0], {})[labels[1]] = float(value)
    return Statistics(
        jobs=found["jobs"],
        oldest_wait_s=found["oldest_wait_s"],
        waiting_steps={lane: int(count) for lane, count in dict(found["lanes"]).items()},
        ended={
            (method, state): int(count)
            for method, states in series["ended"].items()
            for state, count in states.items()
        },
        wait_s={method: _histogram(values) for method, values in series["wait"].items()},
        run_s={method: _histogram(values) for method, values in series["run"].items()},
        lapsed_leases=int(counters.get("lapsed", 0)),
    )


def _histogram(values: dict[str, float]) -> Histogram:
    bounds = sorted(values.keys() - {"sum"}, key=float)
    return Histogram([(bound, int(values[bound])) for bound in bounds], values["sum"])
