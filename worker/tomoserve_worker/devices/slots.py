"""How a host is divided among the worker's processes."""

import itertools
import json
import logging
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec

import psutil
from pydantic import BaseModel

from tomoserve.cgroups import memory_limit
from tomoserve.errors import DeviceError
from tomoserve.runtime.plugins import needs_met
from tomoserve.service.jobs.workers import Lane
from tomoserve.service.settings import Settings
from tomoserve.threads import thread_count, usable_cores

log = logging.getLogger(__name__)
DRAIN = signal.SIGURG
"""From the main process to each slot's: take no more work."""
HAND_BACK = signal.SIGUSR2
"""From the main process to each slot's: the time to drain is up."""
_CORES_EACH = 4
_MEMORY_SHARE = 0.7


class Slot(BaseModel):
    device: str
    description: str = ""


class Node(BaseModel):
    """One `tomoserve worker`. `threads` and `memory_bytes` are those of each slot."""

    name: str
    slots: list[Slot]
    threads: int
    memory_bytes: int
    modules: tuple[str, ...] = ()

    def lanes(self) -> list[Lane]:
        """Every lane that it can serve."""
        has_gpu, modules = self.slots[0].device != "cpu", set(self.modules)
        return [lane for lane in Lane.every() if lane.gpu <= has_gpu and lane.modules <= modules]


def plan_node(settings: Settings) -> Node:
    """A process for each sound GPU, or CPU processes that share the cores."""
    gpus = [] if settings.device == "cpu" else sound_gpus()
    if settings.device == "cuda" and not gpus:
        raise DeviceError(
            "TOMOSERVE_DEVICE is cuda, but no GPU is usable here. `tomoserve doctor` says why."
        )
    if settings.device == "auto" and not gpus and shutil.which("nvidia-smi"):
        log.warning(
            "This host has an NVIDIA driver but no usable GPU, so jobs will run on the CPU. "
            "`tomoserve doctor` says why."
        )
    count = settings.workers or len(gpus) or max(1, usable_cores() // _CORES_EACH)
    stated = os.environ.get("TOMOSERVE_THREADS")
    return Node(
        name=f"{socket.gethostname()}-{secrets.token_hex(3)}",
        slots=list(itertools.islice(itertools.cycle(gpus or [Slot(device="cpu")]), count)),
        threads=thread_count() if stated else max(1, usable_cores() // count),
        memory_bytes=(settings.memory_mb or 0) << 20 or int(_MEMORY_SHARE * host_memory() / count),
        modules=needs_met(),
    )


def host_memory() -> int:
    """Bytes of memory, or a container's limit."""
    return int(min(psutil.virtual_memory().total, memory_limit()))


def sound_gpus() -> list[Slot]:
    """The GPUs that pass the self-test. Having some, and none sound, is an error."""
    found = _probe() if find_spec("cupy") else []
    for gpu in found:
        if gpu["fault"]:
            log.error("a GPU failed its self-test, and takes no work", extra=gpu)
    sound = [Slot.model_validate(gpu) for gpu in found if not gpu["fault"]]
    if found and not sound:
        raise DeviceError(
            f"Every GPU failed its self-test: {found[0]['fault']} To work on the CPU instead, "
            "set TOMOSERVE_DEVICE=cpu."
        )
    return sound


def _probe() -> list[dict[str, str]]:
    command = [sys.executable, "-P", "-m", "tomoserve_worker.devices.probe"]
    probe = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if probe.returncode:
        raise DeviceError(
            "Testing the GPUs crashed. Run `tomoserve doctor`, or set TOMOSERVE_DEVICE=cpu."
        )
    return list(json.loads(probe.stdout.splitlines()[-1]))
