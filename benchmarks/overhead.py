"""What a warm service adds to a small job: upload, queue, events and download.

python -m benchmarks.overhead [--size 128] [--repeats 20]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import tomoserve
from testkit.service import start_service
from tomoserve.phantoms import shepp_logan
from tomoserve.threads import thread_count


def seconds(work, repeats):
    """Of each call after the first."""
    marks = []
    for _ in range(repeats + 1):
        work()
        marks.append(time.perf_counter())
    return np.diff(marks)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--repeats", type=int, default=20)
    options = parser.parse_args()
    geometry = tomoserve.ParallelBeam(
        angles_deg=range(180), rows=1, columns=options.size, pixel_mm=1.0
    )
    with (
        tempfile.TemporaryDirectory() as scratch,
        start_service(Path(scratch) / "data", env={"TOMOSERVE_THREADS": thread_count()}) as service,
        tomoserve.Client(service.url) as client,
    ):
        scan, result = Path(scratch) / "scan.npy", Path(scratch) / "result.npy"
        np.save(scan, shepp_logan(0.9 * options.size, 0.02).project(geometry))
        print(f"{'seconds':<8} {'in process':>10} {'service':>8} {'added':>6} {'at worst':>8}")
        for method in ("fbp", "osem"):
            job = {"method": {"name": method}}

            def served(job=job):
                inputs = {"inputs": {"scan": client.upload(scan)}}
                client.download(client.submit(job | inputs), result)

            here = np.median(
                seconds(lambda job=job: tomoserve.run(scan, job).save(result), options.repeats)
            )
            there = seconds(served, options.repeats)
            added = there - here
            print(
                f"{method:<8} {here:10.3f} {np.median(there):8.3f} {np.median(added):6.3f} "
                f"{added.max():8.3f}"
            )


if __name__ == "__main__":
    main()
