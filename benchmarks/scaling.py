"""One OS-EM job on one, two and three one-thread workers, and with little memory.

python -m benchmarks.scaling [--slices 256] [--size 256]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from testkit.service import start_service
from tomoserve import Client, ParallelBeam
from tomoserve.phantoms import shepp_logan


def run(folder, scan, job, workers, env=None):
    """Seconds from submission to success on a warm service, the result, and its parts."""
    env = {"TOMOSERVE_THREADS": 1, "OMP_NUM_THREADS": 1, **(env or {})}
    with start_service(folder, workers=workers, env=env) as service, Client(service.url) as client:
        warm = job | {"inputs": {"scan": client.upload(scan[:, :1])}}
        for id in [client.submit(warm) for _ in range(workers)]:
            client.wait(id)
        whole = job | {"inputs": {"scan": client.upload(scan)}}
        began = time.perf_counter()
        client.wait(id := client.submit(whole))
        seconds = time.perf_counter() - began
        client.download(id, folder / "result.npy")
        return seconds, np.load(folder / "result.npy"), client.report(id)["parts"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, default=256)
    parser.add_argument("--size", type=int, default=256)
    options = parser.parse_args()
    size, views = options.size, 3 * options.size // 2
    geometry = ParallelBeam(
        angles_deg=np.arange(views) * 180 / views,
        rows=options.slices,
        columns=size,
        pixel_mm=1.0,
        row_mm=0.6 * size / options.slices,
    )
    scan = shepp_logan(0.9 * size, 0.02, solid=True).project(geometry)
    job = {"method": {"name": "osem", "subsets": 8, "iterations": 10}}
    # Room for about five slices, so that the cuts fall off the kernels' groups of eight.
    low = {"TOMOSERVE_MEMORY_MB": max(1, 5 * 4 * size * (6 * size + 4 * views) >> 20)}
    cases = {"1": (1,), "2": (2,), "3": (3,), "2, low memory": (2, low)}

    print(f"osem 8 x 10, {options.slices} slices of {size}^2, {views} views")
    print(f"{'workers':<14} {'parts':>5} {'seconds':>8} {'speed-up':>8} {'difference':>10}")
    first = None
    for name, case in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            seconds, result, parts = run(Path(folder) / "data", scan, job, *case)
        alone_s, alone = first = first or (seconds, result)
        difference = np.abs(result - alone).max() / alone.max()
        print(f"{name:<14} {parts:5d} {seconds:8.2f} {alone_s / seconds:8.2f} {difference:10.1e}")


if __name__ == "__main__":
    main()
