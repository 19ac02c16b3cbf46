"""Cutting a job into parts."""

import math

from tomoserve.runtime.contract import Context

# The kernels share their weights between this many slices. Half as many are a fifth slower.
SLICE_GROUP = 32
# Voxel-view updates: under half a minute on a CPU core. Longer parts keep small jobs waiting,
# and lose more when a worker dies.
_LONGEST_PART = 6e10
# Below this, a part's overhead outweighs what a second worker saves.
_SHORTEST_PART = 1e9


def cut(
    length: int,
    context: Context,
    *,
    bytes_each: float,
    updates_each: float,
    gpu_bytes_each: float = 0,
) -> list[tuple[int, int]]:
    """Ranges that tile `length` slices, given the memory and the work of one slice.

    `gpu_bytes_each` is what a slice holds on a GPU, where that is not `bytes_each`.
    """
    longest = _LONGEST_PART * (1 if context.device == "cpu" else 50)
    size = min(math.ceil(length / context.workers), longest / max(updates_each, 1))
    size = max(size, _SHORTEST_PART / max(updates_each, 1), 1)
    if length > size * context.workers:
        # A whole number of rounds, so that no worker idles through the last.
        size = length / (context.workers * math.ceil(length / size / context.workers))
    # Half groups where whole ones would leave workers idle for longer than they save.
    rounds = length / (SLICE_GROUP * context.workers)
    group = SLICE_GROUP if rounds >= 0.8 * math.ceil(rounds) else SLICE_GROUP // 2
    size = min(group * math.ceil(size / group), length)
    on_gpu = context.device_bytes / max(gpu_bytes_each or bytes_each, 1)
    fitting = max(1, int(min(context.memory_bytes / max(bytes_each, 1), on_gpu)))
    if fitting < size:
        size = fitting - fitting % group or fitting
    return [(start, min(start + size, length)) for start in range(0, length, size)]
