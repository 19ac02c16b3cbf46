"""Listing and submission with ten times the stored jobs."""

import time
from contextlib import contextmanager

import numpy as np

from testkit.rest import FBP, body, connect, disc_scan, upload
from testkit.service import start_service
from tomoserve.service.jobs.submission import submit
from tomoserve.spec.job import parse_job

REPEATS = 200
# "As fast": within the scatter of medians of a few milliseconds.
SLOWER = 1.3


def run(folder, *, jobs):
    """Rows of (what, figure, whether it holds).

    Two services without workers are asked in turn, so that a busy moment slows both alike.
    """
    with _stocked(folder / "few", jobs) as few, _stocked(folder / "many", 10 * jobs) as many:
        rounds = [(_times_ms(*few), _times_ms(*many)) for _ in range(REPEATS)]
    medians = np.median(rounds, axis=0).T
    return [
        (f"{name} at {jobs} and {10 * jobs} jobs", f"{a:.1f} and {b:.1f} ms", b < SLOWER * a)
        for name, (a, b) in zip(("Listing", "Filtered listing", "Submission"), medians, strict=True)
    ]


@contextmanager
def _stocked(data_dir, count):
    with start_service(data_dir, workers=0) as service, connect(service.url) as client:
        job = {**FBP, "inputs": {"scan": upload(client, disc_scan())["id"]}}
        for _ in range(count):
            record, _ = submit(service.backend, parse_job(job), "local")
            service.backend.jobs.cancel(record.id, None)
        yield client, job


def _times_ms(client, job):
    marks = [time.perf_counter()]
    for path in ("/v1/jobs?limit=20", "/v1/jobs?state=failed&method=fbp"):
        body(client.get(path))
        marks.append(time.perf_counter())
    id = body(client.post("/v1/jobs", json=job), 202)["id"]
    marks.append(time.perf_counter())
    client.delete(f"/v1/jobs/{id}")
    return 1000 * np.diff(marks)
