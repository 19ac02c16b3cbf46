"""One contender on one case, in a process of its own, so that threads and memory are its own."""

import json
import os
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benchmarks.speed.cases import cases
from benchmarks.speed.contenders import CONTENDERS

_THREAD_VARIABLES = (
    "TOMOSERVE_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@dataclass(frozen=True)
class Timing:
    seconds: float
    peak_mb: float
    error: float
    """Relative L2 distance from the analytic answer; for an image, within the field of view."""


def race(name: str, contender: str, threads: int, slices: int, shrink: int, cache: Path) -> Timing:
    """Time `slices` of a stack, or all where that is 0, and scale the time to the whole case."""
    arguments = map(str, (name, contender, slices, shrink, cache))
    output = subprocess.check_output(
        [sys.executable, "-m", "benchmarks.speed.heat", *arguments],
        env=os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads)),
    )
    return Timing(**json.loads(output.splitlines()[-1]))


def _peak_mb() -> float:
    # Unlike ru_maxrss, this does not start from the parent's peak.
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def _measure(name: str, contender: str, slices: int, shrink: int, cache: Path) -> Timing:
    whole = cases(shrink)[name]
    case = whole.slices(slices) if slices else whole
    volume, projections = case.arrays(cache)
    work, times = CONTENDERS[contender](case, volume, projections), []
    # The best of several runs, for all alike. RTK would answer a second call from its cache.
    while not times or (contender != "rtk" and len(times) < 9 and sum(times) < 6):
        result, began = None, time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    peak, truth = _peak_mb(), projections
    if case.work in ("fbp", "osem"):
        _, y, x = case.grid.coordinates_mm()
        seen = np.hypot(x, y[:, None]) < 0.98 * x.max()
        result, truth = result[:, seen], volume[:, seen]
        if contender in ("ours", "rtk") and not case.stack:
            np.save(cache / f"{contender}.npy", work())
    error = float(np.linalg.norm(result - truth) / np.linalg.norm(truth))
    return Timing(min(times) * whole.updates / case.updates, peak, error)


if __name__ == "__main__":
    name, contender, slices, shrink, cache = sys.argv[1:]
    print(json.dumps(asdict(_measure(name, contender, int(slices), int(shrink), Path(cache)))))
