"""Listing and submission with ten times the stored jobs."""

import statistics
import time

from tests.support.rest import FBP, body, connect, disc_scan, upload
from tests.support.service import start_service
from tomoserve.service.submission import submit
from tomoserve.spec.job import parse_job

REPEATS = 100
# "As fast": within the scatter of medians of a few milliseconds.
SLOWER = 1.3


def run(folder, *, jobs):
    """Rows of (what, figure, whether it holds). No worker runs, so nothing else takes the cores."""
    env = {"TOMOSERVE_LIMITS__REQUESTS_PER_SECOND": 1e6}
    with (
        start_service(folder / "stored", workers=0, env=env) as service,
        connect(service.url) as client,
    ):
        job = {**FBP, "inputs": {"scan": upload(client, disc_scan())["id"]}}
        medians = []
        for count in (jobs, 9 * jobs):
            for _ in range(count):
                record, _ = submit(service.backend, parse_job(job), "local")
                service.backend.jobs.cancel(record.id, None)
            _measure(client, job)  # Warms up, and lets upkeep pass over the new records.
            medians.append(_measure(client, job))
    few, many = medians
    return [
        (
            f"{name} at {jobs} and {10 * jobs} jobs",
            f"{few[name]:.1f} and {many[name]:.1f} ms",
            many[name] < SLOWER * few[name],
        )
        for name in few
    ]


def _measure(client, job):
    times = {"Listing": [], "Filtered listing": [], "Submission": []}

    def timed(name, status, *request, **options):
        began = time.perf_counter()
        response = client.request(*request, **options)
        times[name].append(1000 * (time.perf_counter() - began))
        return body(response, status)

    for _ in range(REPEATS):
        timed("Listing", 200, "GET", "/v1/jobs?limit=20")
        timed("Filtered listing", 200, "GET", "/v1/jobs?state=failed&method=fbp")
        client.delete(f"/v1/jobs/{timed('Submission', 202, 'POST', '/v1/jobs', json=job)['id']}")
    return {name: statistics.median(values) for name, values in times.items()}
