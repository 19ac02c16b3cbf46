"""How many CPU threads this process computes with."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@cache
def usable_cores() -> int:
    """Cores this process may use, after its affinity mask and a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores or 1, math.ceil(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores or 1


def thread_count() -> int:
    """`TOMOSERVE_THREADS` where it is set, else every usable core."""
    stated = os.environ.get("TOMOSERVE_THREADS", "")
    return int(stated) if stated.isdigit() and int(stated) > 0 else usable_cores()


def map_threads(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """`work` on each item, in order, over the compute threads. For calls that release the GIL."""
    items = list(items)
    if min(thread_count(), len(items)) <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(work, items))
