"""Playing a worker's side of the protocol, without computing anything."""

from tomoserve.service.jobs.leases import Lease
from tomoserve.service.storage.records import ResultSummary, WorkerRecord

RESULT = ResultSummary(kind="volume", shape=(1, 2, 2)).model_dump_json()


def claim(backend, worker="w", lane="any", memory_bytes=None):
    return Lease.claim(backend, lane, worker, memory_bytes)


def complete(lease, parts=1):
    if lease.step == "prepare":
        return lease.complete(parts=parts)
    if lease.step == "finish":
        return lease.complete(result=RESULT)
    return lease.complete(slab={"index": int(lease.step)}, share=1 / lease.job.parts)


def run_through(lease, parts=1):
    """Complete the step and those that follow it on the same worker."""
    while lease:
        lease = complete(lease, parts)


def lapse(backend, lease):
    """Make it as if the lease's time had passed."""
    backend.broker.redis.zadd("tomoserve:leases", {f"{lease.job.id}/{lease.step}": 0}, xx=True)


def tickets(backend, lane="any"):
    return backend.broker.redis.llen(f"tomoserve:queue:{lane}")


def announce(backend, id="w", device="cpu", memory_bytes=1 << 30, **fields):
    backend.workers.announce(
        WorkerRecord(id=id, host="h", pid=1, device=device, memory_bytes=memory_bytes, **fields)
    )
