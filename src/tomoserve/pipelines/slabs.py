"""Cutting a job into parts."""

import math

from tomoserve.pipelines.contract import Context

# The kernels share their weights between this many slices.
SLICE_GROUP = 16
# Voxel-view updates: a few seconds on a CPU core. Longer parts keep small jobs waiting, and
# lose more when a worker dies.
_LONGEST_PART = 6e10
# Below this, a part's overhead outweighs what a second worker saves.
_SHORTEST_PART = 1e9


def cut(
    length: int, context: Context, *, bytes_each: float, updates_each: float
) -> list[tuple[int, int]]:
    """Ranges that tile `length` slices, given the memory and the work of one slice."""
    longest = _LONGEST_PART * (1 if context.device == "cpu" else 50)
    size = min(math.ceil(length / context.workers), longest / max(updates_each, 1))
    size = max(size, _SHORTEST_PART / max(updates_each, 1), 1)
    if length > size * context.workers:
        # A whole number of rounds, so that no worker idles through the last.
        size = length / (context.workers * math.ceil(length / size / context.workers))
    size = min(SLICE_GROUP * math.ceil(size / SLICE_GROUP), length)
    fitting = max(1, int(context.memory_bytes / max(bytes_each, 1)))
    if fitting < size:
        size = fitting if fitting < SLICE_GROUP else fitting - fitting % SLICE_GROUP
    return [(start, min(start + size, length)) for start in range(0, length, size)]
