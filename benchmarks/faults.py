"""No lost job: jobs run through `tomoserve serve` while its processes are killed at random.

    python -m benchmarks.faults [--jobs 200] [--kills 32] [--seed 0]

Every job is also delivered to a DICOMweb receiver on loopback. Exits with 1 unless each job ended
once, succeeded with the result of an undisturbed run, and was delivered as one series.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from testkit.cluster import events_of
from testkit.peers import web_peer
from testkit.service import start_service, wait_for
from tomoserve import Client, ParallelBeam
from tomoserve.phantoms import shepp_logan
from tomoserve.service.storage.records import FINAL_STATES

ROLES = ("pool", "worker", "api", "broker")
VARIANTS = 20
CLIENTS = 6
PATIENCE_S = 600


def received(archive):
    """For each series number, every different (series UID, instance UID, file) that arrived."""
    found = defaultdict(set)
    for request in list(archive.seen):
        # A sender that was killed leaves half a request.
        if len(request.body) == int(request.headers["Content-Length"]):
            for image, file in zip(request.images, request.files, strict=True):
                found[image.SeriesNumber].add((image.SeriesInstanceUID, image.SOPInstanceUID, file))
    return found


def make_variants(client):
    """Small jobs of one part and of three, direct and iterative."""
    scans = []
    for rows in (1, 24):
        geometry = ParallelBeam(angles_deg=range(0, 180, 3), rows=rows, columns=64, pixel_mm=1.0)
        scans.append(client.upload(shepp_logan(56, 0.02, solid=True).project(geometry)))
    variants = []
    for number in range(VARIANTS):
        method = {"name": ("osem", "sirt", "cgls", "fbp")[number // 2 % 4]}
        if method["name"] != "fbp":
            method["iterations"] = (100, 12)[number % 2] + number
        variants.append(
            {
                "method": method,
                "inputs": {"scan": scans[number % 2]},
                "geometry": {"axis_column": 31.5, "pixel_mm": 1 + number / 100},
                "preprocess": {"signal": "line_integrals"},
            }
        )
    return variants


def run_job(client, job, folder):
    id = client.submit(job)
    client.download(id, folder / f"{id}.npy")
    return id, np.load(folder / f"{id}.npy")


class Saboteur:
    """Spreads the faults over the run. It touches only descendants of the service it is given."""

    def __init__(self, service, seed):
        self.service, self.chance = service, random.Random(seed)
        self.kills, self.frozen = Counter(), 0

    def run(self, futures, kills):
        plan = [ROLES[number % len(ROLES)] for number in range(kills)]
        self.chance.shuffle(plan)
        plan.insert(kills // 4, "freeze")
        for number, fault in enumerate(plan):
            due = 0.9 * len(futures) * number / len(plan)
            wait_for(lambda due=due: sum(f.done() for f in futures) >= due, PATIENCE_S)
            time.sleep(self.chance.uniform(0, 0.3))
            if fault == "freeze":
                wait_for(self.freeze, PATIENCE_S)
            else:
                wait_for(lambda fault=fault: self.kill(fault), PATIENCE_S)

    def kill(self, role):
        victims = self.service.processes(role)
        with suppress(psutil.NoSuchProcess, IndexError):
            self.chance.choice(victims).kill()
            self.kills[role] += 1
            return True
        return False

    def freeze(self):
        """Stop a process in mid-step until its job has ended elsewhere, then let it go on."""
        backend = self.service.backend
        for process in self.service.processes("pool"):
            process.suspend()
            try:
                time.sleep(0.2)  # Whatever it had already sent arrives.
                if job := self.job_of(process):
                    began = time.monotonic()
                    wait_for(lambda job=job: backend.jobs.get(job, None).ended, PATIENCE_S)
                    self.frozen = time.monotonic() - began
                    return True
            finally:
                process.resume()
            time.sleep(0.05)
        return False

    def job_of(self, process):
        backend = self.service.backend
        redis = backend.broker.redis
        ids = {worker.id for worker in backend.workers.list() if worker.pid == process.pid}
        for lease in redis.zrange("tomoserve:leases", 0, -1):
            job, step = lease.split("/")
            if redis.hget(f"tomoserve:{job}:steps", f"worker:{step}") in ids:
                return job
        return None


def steps_taken_back(log):
    lines = (json.loads(line) for line in log.read_text().splitlines() if line.startswith("{"))
    return [line for line in lines if line["message"].startswith("step taken back")]


def verify(service, client, archive, outcomes, expected, folder):
    """The count of each kind of failure."""
    backend, faults = service.backend, Counter()
    delivered = received(archive)
    for number, outcome in enumerate(outcomes):
        if outcome.exception():
            print(f"job {number}: {outcome.exception()}")
            faults["lost or failed"] += 1
            continue
        id, first = outcome.result()
        client.download(id, folder / "again.npy")
        wanted = expected[number % VARIANTS]
        ends = sum(event["state"] in FINAL_STATES for event in events_of(backend, id, "state"))
        slabs = Counter(event["index"] for event in events_of(backend, id, "slab"))
        images = delivered[number + 1]
        faults["not ended exactly once"] += ends != 1
        faults["with a slab finished twice"] += max(slabs.values()) != 1
        faults["unlike the undisturbed result"] += not np.array_equal(first, wanted)
        faults["changed after download"] += not np.array_equal(first, np.load(folder / "again.npy"))
        faults["not delivered as one series"] += len(
            {series for series, _, _ in images}
        ) != 1 or len(images) != len(wanted)
    stored = backend.jobs.list(None, limit=2 * len(outcomes) + VARIANTS).items
    faults["recorded twice"] += max(0, len(stored) - len(outcomes) - VARIANTS)
    return faults


def settings(archive):
    """Leases and attempts are the default."""
    return {
        "TOMOSERVE_PEERS": json.dumps({"archive": {"kind": "dicomweb", "url": archive.url}}),
        # So that jobs this small have slabs and checkpoints.
        "TOMOSERVE_MEMORY_MB": 2,
        "TOMOSERVE_CHECKPOINT_S": 0.05,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--kills", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder in which data and log stay")
    options = parser.parse_args()
    with (
        web_peer() as archive,
        tempfile.TemporaryDirectory(prefix="tomoserve-faults-") as scratch,
        start_service(
            (options.keep or Path(scratch)) / "data", workers=2, env=settings(archive)
        ) as service,
        Client(service.url, patience_s=PATIENCE_S) as client,
        ThreadPoolExecutor(CLIENTS) as pool,
    ):
        folder, variants = Path(scratch), make_variants(client)
        expected = [array for _, array in pool.map(lambda j: run_job(client, j, folder), variants)]
        jobs = [
            variants[number % VARIANTS]
            | {"deliver": ["archive"], "output": {"series_number": number + 1}}
            for number in range(options.jobs)
        ]
        outcomes = [pool.submit(run_job, client, job, folder) for job in jobs]
        saboteur = Saboteur(service, options.seed)
        saboteur.run(outcomes, options.kills)
        wait_for(lambda: all(outcome.done() for outcome in outcomes), PATIENCE_S)
        with suppress(TimeoutError):
            wait_for(lambda: len(received(archive)) >= options.jobs, 120, period_s=1)
        faults = verify(service, client, archive, outcomes, expected, folder)
        taken = steps_taken_back(service.log)

    print(f"{options.jobs} jobs; kill -9: {dict(saboteur.kills)}")
    print(f"steps taken back from dead or frozen workers: {len(taken)}")
    print(f"a frozen worker's job had ended elsewhere after {saboteur.frozen:.0f} s")
    for name in dict.fromkeys(["lost or failed", *faults]):
        print(f"{faults[name]:4d} {name}")
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
