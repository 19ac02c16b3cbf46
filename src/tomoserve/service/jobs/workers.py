"""The register of workers, and which of them can run what."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from tomoserve.errors import InputError, LimitError
from tomoserve.service.errors import Unavailable
from tomoserve.service.storage.broker import PREFIX, Broker
from tomoserve.service.storage.records import WorkerRecord
from tomoserve.spec import needs
from tomoserve.spec.base import Method
from tomoserve.spec.job import Job


@dataclass(frozen=True)
class Lane:
    """What a job needs of a worker. Each lane has its own Celery queues."""

    gpu: bool = False
    modules: frozenset[str] = frozenset()
    """Optional modules and plugins, in the words of `spec.needs`."""

    @classmethod
    def of(cls, job: Job) -> "Lane":
        return cls(job.device == "cuda", needs.job_needs(job))

    @classmethod
    def named(cls, name: str) -> "Lane":
        device, *modules = name.split("+")
        return cls(device == "cuda", frozenset(modules))

    @classmethod
    def every(cls) -> list["Lane"]:
        """The lanes of the installed methods and preprocessing steps."""
        lanes = [cls(gpu, modules) for gpu in (False, True) for modules in needs.possible()]
        return sorted(lanes, key=lambda lane: lane.name)

    @property
    def name(self) -> str:
        """Such as `any`, `cuda` or `cuda+torch`."""
        return "+".join(["cuda" if self.gpu else "any", *sorted(self.modules)])

    @property
    def backlog(self) -> str:
        """The key of the sorted set of its waiting steps, on whose size workers can be scaled."""
        return f"{PREFIX}waiting:{self.name}"

    def suits(self, worker: WorkerRecord) -> bool:
        return (worker.device != "cpu" or not self.gpu) and self.modules <= set(worker.modules)


class Workers:
    def __init__(self, broker: Broker, lease_s: float) -> None:
        self._broker = broker
        self._lease_ms = int(1000 * lease_s)

    def announce(self, worker: WorkerRecord) -> None:
        """A worker's heartbeat."""
        self._broker.call("announce", id=worker.id, record=worker.model_dump_json())

    def known(self) -> list[WorkerRecord]:
        """The live workers, and those that went in the last few minutes."""
        found = []
        for entry in self._broker.call("workers", lease=self._lease_ms):
            fields = json.loads(entry["record"]) | {"seen": entry["seen"]}
            if entry["silent"]:
                fields |= {"state": "gone", "job": None}
            found.append(WorkerRecord.model_validate(fields))
        return sorted(found, key=lambda worker: worker.id)

    def serving(self, lane: Lane) -> list[WorkerRecord]:
        """The workers that take the lane's work now."""
        return [w for w in self.known() if w.state in ("idle", "busy") and lane.suits(w)]

    def list(self) -> list[WorkerRecord]:
        """The live workers."""
        return [worker for worker in self.known() if worker.state != "gone"]

    def check(self, job: Job, memory_bytes: int, mend: Callable[[int], str] | None = None) -> None:
        """Refuse a job that no known worker can run."""
        known, lane = self.known(), Lane.of(job)
        if not known and lane == Lane():
            return  # It waits for the first worker, which checks the memory itself.
        if not known:
            raise Unavailable("No worker has started yet. Try again shortly.")
        if lane.gpu and not any(Lane(gpu=True).suits(worker) for worker in known):
            raise InputError("No worker has a GPU. Set device to auto or cpu.", "device")
        able = [worker for worker in known if lane.suits(worker)]
        if not able:
            placed = [worker for worker in known if Lane(lane.gpu).suits(worker)]
            nearest = max(placed, key=lambda worker: len(lane.modules & set(worker.modules)))
            raise InputError(*needs.lack(job, nearest.modules))
        check_memory(memory_bytes, max(worker.memory_bytes for worker in able), mend)

    def why_unavailable(self, method: type[Method]) -> str | None:
        """Why no known worker can run the method, or None."""
        name = method.model_fields["name"].default
        lane = Lane(modules=needs.method_needs(name))
        if not lane.modules or any(map(lane.suits, known := self.known())):
            return None
        return needs.method_lack(name) if known else "No worker has started yet."


def check_memory(needed: int, available: int, mend: Callable[[int], str] | None = None) -> None:
    """`mend` is that of the job's `Demand`."""
    if needed > available:
        advice = (mend and mend(available)) or "Use a smaller grid, or fewer workers on a host."
        raise LimitError(
            f"The smallest part of this job needs about {needed / 2**20:,.0f} MB, and a worker "
            f"has {available / 2**20:,.0f} MB. {advice}",
            "grid.shape",
        )
