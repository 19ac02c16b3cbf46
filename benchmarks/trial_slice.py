"""How soon a warm service answers a changed setting with a trial slice of a measured cone beam.

python -m benchmarks.trial_slice [--repeats 5]
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

import tomoserve
from testkit.real_scans import real_data
from testkit.service import start_service
from tomoserve.threads import thread_count

GEOMETRY = {"source_to_axis_mm": 308.7, "source_to_detector_mm": 457.7, "pixel_mm": 0.37026}
FILTERS = ("hann", "cosine", "shepp-logan", "ramp")


def changes(n):
    """Settings that differ for each `n`, so that no row repeats an earlier job."""
    centres = [172 + step + n / 10 for step in range(11)]
    return {
        "filter": {"method": {"name": "fbp", "filter": FILTERS[n % 4]}},
        "slice": {"grid": {"slices": [100 + 20 * n, 101 + 20 * n]}},
        "centre of rotation": {"geometry": GEOMETRY | {"axis_column": 175 + n / 2}},
        "ring strength": {"preprocess": {"rings": True, "ring_strength": 0.5 + n / 4}},
        "eleven centres": {"sweep": {"geometry.axis_column": centres}},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    if (folder := real_data("cone-cylinder")) is None:
        sys.exit("The scan cone-cylinder is absent; set TOMOSERVE_TEST_DATA.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        start_service(Path(scratch) / "data", env={"TOMOSERVE_THREADS": thread_count()}) as service,
        tomoserve.Client(service.url) as client,
        httpx.Client(base_url=service.url) as http,
    ):
        job = {
            "method": {"name": "fbp"},
            "inputs": {"scan": client.upload(folder)},
            "geometry": GEOMETRY,
            "grid": {"slices": [175, 176]},
        }

        def seconds(change):
            """From submitting the job to holding its picture."""
            began = time.perf_counter()
            client.wait(sent := client.submit(job | change))
            http.get(f"/v1/jobs/{sent}/preview.png").raise_for_status()
            return time.perf_counter() - began

        print(f"{'the first trial':<20} {seconds({}):6.2f} s")
        for name in changes(0):
            times = [seconds(changes(n)[name]) for n in range(repeats)]
            print(f"{name:<20} {np.median(times):6.2f} s, at worst {max(times):.2f}", flush=True)


if __name__ == "__main__":
    main()
