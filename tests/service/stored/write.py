"""Writes a data folder for later releases to open: `python -m tests.service.stored.write NAME`.

Add one whenever a stored format changes, and keep the old ones.
"""

import json
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.support.service import start_service, wait_for
from tomoserve import Client, ParallelBeam
from tomoserve.phantoms import shepp_logan
from tomoserve.service.keys import Keys
from tomoserve.service.leases import Lease


def write(folder):
    key = Keys(folder / "data").create("ward")[1]
    scan = shepp_logan(14, 0.02).project(
        ParallelBeam(angles_deg=range(0, 180, 9), rows=1, columns=16, pixel_mm=1.0)
    )
    with start_service(folder / "data") as service, Client(service.url, api_key=key) as client:
        job = {"method": {"name": "sirt", "iterations": 3}, "inputs": {"scan": client.upload(scan)}}
        ids = {"succeeded": client.submit(job, idempotency_key="first")}
        client.download(ids["succeeded"], folder / "result.npy")
        wait_for(lambda: not service.backend.store.job(ids["succeeded"]).scratch.exists())

    with (
        start_service(folder / "data", workers=0) as service,
        Client(service.url, api_key=key) as client,
    ):
        # Earlier records end up in the broker's snapshot, and those below in its log.
        redis = service.backend.broker.redis
        redis.delete("tomoserve:workers", "tomoserve:" + ids["succeeded"] + ":steps")
        redis.bgrewriteaof()
        wait_for(lambda: redis.info("persistence")["aof_rewrite_in_progress"] == 0)
        ids |= {state: client.submit(job) for state in ("running", "queued", "cancelled")}
        client.cancel(ids["cancelled"])
        Lease.claim(service.backend, "any", "a worker that died")
    result = np.load(folder / "result.npy").tolist()
    (folder / "facts.json").write_text(
        json.dumps({"key": key, "job": job, "ids": ids, "result": result})
    )


def anonymous(member):
    if member.name.endswith((".log", ".lock")) and "audit" not in member.name:
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        with tarfile.open(Path(__file__).with_name(f"{sys.argv[1]}.tar.gz"), "w:gz") as archive:
            for name in ("data", "facts.json"):
                archive.add(Path(scratch) / name, name, filter=anonymous)
