"""Where PyTorch computes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from tomoserve.runtime.contract import Context


@contextmanager
def torch_device(context: Context) -> Iterator[str]:
    """The step's device, set up so that a result does not depend on the number of threads.

    Threads within an operation change the order of its sums, which training magnifies, and a step's
    operations are too small to gain much from them. Tiles are spread over the threads instead.
    """
    device, threads = context.device, torch.get_num_threads()
    if device != "cpu" and not torch.cuda.is_available():
        device = "cpu"
        context.monitor.warn(
            "This PyTorch cannot use the GPU, so the network runs on the CPU. Install a CUDA build."
        )
    torch.set_num_threads(1)
    try:
        with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
            yield device
    finally:
        torch.set_num_threads(threads)
