"""Which devices there are, and whether they work."""

import ctypes
import gc
import math
import re
import resource
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any

from tomoserve.cgroups import memory_left
from tomoserve.errors import DeviceError, DeviceFull
from tomoserve.projection.backend import Backend
from tomoserve.threads import thread_count

# The same number in the runtime, the driver and cuFFT.
_ALLOCATION_FAILED = 2
_trust = ContextVar("trust", default=1.0)


@cache
def _probe() -> tuple[int, str]:
    """The number of GPUs, and why there is none. Starts CUDA, which does not survive a fork."""
    if find_spec("cupy") is None:
        return 0, "CuPy is not installed; install tomoserve[cuda12] or tomoserve[cuda13]"
    try:
        if "cupy" not in sys.modules:
            # Without a driver, spare every CPU job the time that importing CuPy takes.
            ctypes.CDLL("libcuda.so.1")
        import cupy

        return int(cupy.cuda.runtime.getDeviceCount()), "CUDA sees no device"
    except (ImportError, OSError, RuntimeError) as error:
        return 0, f"CUDA does not start: {str(error).strip().splitlines()[0]}"


def gpu_count() -> int:
    """How many CUDA devices this process sees."""
    return _probe()[0]


def resolve_device(name: str) -> str:
    """`cpu` or `cuda:N` for a device's name. Only `auto` may fall back to the CPU."""
    if name == "cpu" or (name == "auto" and not gpu_count()):
        return "cpu"
    if not (match := re.fullmatch(r"auto|cuda(?::(\d+))?", str(name))):
        raise DeviceError(f"Unknown device {name!r}. Use auto, cpu, cuda or cuda:N.")
    count, reason = _probe()
    if not count:
        raise DeviceError(f"The device {name} was asked for, but there is no GPU: {reason}.")
    if (index := int(match[1] or 0)) >= count:
        raise DeviceError(f"There is no device {name}: the last is cuda:{count - 1}.")
    return f"cuda:{index}"


def backend_for(name: str) -> Backend:
    """The kernels of a device."""
    device = resolve_device(name)
    if device == "cpu":
        from tomoserve.projection.cpu import CpuBackend

        return CpuBackend()
    from tomoserve.projection.cuda.backend import CudaBackend

    return CudaBackend(int(device.removeprefix("cuda:")), _trust.get())


def available_bytes(name: str) -> int:
    """Memory that a job on a device can count on: the least of host, limits and GPU."""
    import psutil

    host = min(psutil.virtual_memory().available, memory_left(), _left_of_ulimits())
    return int(min(host, backend_for(name).free_bytes()))


def _left_of_ulimits() -> float:
    """Bytes until `ulimit -v` or `-d`, which batch systems set in place of a control group."""
    import psutil

    used, least = psutil.Process().memory_info(), math.inf
    # Libraries yet to be loaded, and each thread's stack and heap, take addresses that stay empty.
    empty = (256 << 20) + (72 << 20) * (thread_count() + 2)
    for kind, taken, reserved in (
        (resource.RLIMIT_AS, used.vms, empty),
        (resource.RLIMIT_DATA, getattr(used, "data", 0), 0),
    ):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left = max(0, limit - taken)
            least = min(least, max(left - reserved, left / 4))
    return least


def select(name: str) -> None:
    """Make a device this thread's own.

    Leaving a block on one GPU selects the one before. Without this that is the first GPU, on which
    the process would then hold a context of some hundred megabytes.
    """
    if (device := resolve_device(name)) != "cpu":
        backend_for(device).xp.cuda.Device(int(device.removeprefix("cuda:"))).use()


def release(name: str) -> None:
    """Give back the memory that a device's caches hold, PyTorch's too. Called between jobs."""
    if name == "cpu" or is_broken(name):
        return
    backend_for(name).release()
    if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()


@contextmanager
def released_after(*names: str) -> Iterator[None]:
    """However the block ends, the devices' memory is given back."""
    gpus = [name for name in names if name != "cpu"]
    try:
        yield
    except BaseException as error:
        # The variables of the frames that it passed through would keep their arrays.
        cause: BaseException | None = error
        while gpus and cause:
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__context__
        raise
    finally:
        for name in gpus:
            release(name)


@contextmanager
def sparingly(share: float = 0.5) -> Iterator[None]:
    """After running out of memory: within this, only `share` of a GPU's free memory counts."""
    token = _trust.set(share * _trust.get())
    try:
        yield
    finally:
        _trust.reset(token)


def out_of_memory(error: BaseException) -> bool:
    """Whether `error` says that a GPU's memory is full, in CuPy's words or in PyTorch's."""
    kind = type(error).__name__
    if kind in ("CUDARuntimeError", "CUDADriverError", "CuFFTError"):
        return getattr(error, "status", getattr(error, "result", None)) == _ALLOCATION_FAILED
    return kind == "OutOfMemoryError" or isinstance(error, DeviceFull)


def is_broken(name: str) -> bool:
    """Whether a GPU fails every call of this process, as after an illegal address or ECC error."""
    if name == "cpu":
        return False
    backend = backend_for(name)
    try:
        with backend.active():
            backend.xp.cuda.Device().synchronize()
    except RuntimeError:
        return True
    return False


def describe() -> list[dict[str, Any]]:
    """Each device's `device` name and `description`. The CPU's entry has `no_gpu`, a reason."""
    from tomoserve.projection.cpu import instruction_set

    (count, reason), threads = _probe(), thread_count()
    cpu = {
        "device": "cpu",
        "description": f"{instruction_set()} kernels, {threads} thread{'s' * (threads != 1)}",
        "no_gpu": None if count else reason,
    }
    if not count:
        return [cpu]
    from tomoserve.projection.cuda.backend import CudaBackend

    gpus = [{"device": f"cuda:{n}", "description": CudaBackend(n).describe()} for n in range(count)]
    return [cpu, *gpus]
