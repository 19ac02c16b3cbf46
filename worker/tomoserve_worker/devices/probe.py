"""Tests each GPU against the CPU. A process of its own, so that the worker's holds no CUDA."""

import json

from tomoserve import selftest
from tomoserve.projection import devices


def probe_gpus() -> list[dict[str, str]]:
    """Each visible GPU, with a `fault` that is empty where it passed."""
    found = []
    for entry in devices.describe()[1:] if devices.gpu_count() else ():
        gpu = {"device": entry["device"], "description": entry["description"], "fault": ""}
        try:
            selftest.self_test(gpu["device"])
        except Exception as error:  # Whatever the driver raises, this card takes no work.
            gpu["fault"] = str(error) or type(error).__name__
        found.append(gpu)
    return found


if __name__ == "__main__":
    print(json.dumps(probe_gpus()))
