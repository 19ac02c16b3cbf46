"""`tomoserve doctor`."""

import platform
from importlib.util import find_spec

from tomoserve import __version__
from tomoserve.cli.text import table
from tomoserve.errors import DeviceError
from tomoserve.methods.registry import METHODS
from tomoserve.projection import devices, selftest


def examine() -> None:
    """Print each device with its self-test, and what each method lacks."""
    print(f"tomoserve {__version__}, Python {platform.python_version()}, {platform.platform()}")
    rows, failed = {}, []
    for device in devices.describe():
        name = device["device"]
        try:
            verdict = f"self-test passed (worst error {selftest.self_test(name):.1e})"
        except DeviceError as error:
            verdict = f"SELF-TEST FAILED: {error}"
            failed.append(name)
        rows[name] = f"{device['description']}; {verdict}"
        if reason := device.get("no_gpu"):
            rows["cuda"] = f"none. {reason}"
    print("Devices", table(rows), sep="\n")
    lacking = {
        name: f"needs {module}: pip install 'tomoserve[{extra}]'"
        for name, method in METHODS.items()
        for module, extra in method.requires.items()
        if find_spec(module) is None
    }
    ready = ", ".join(name for name in METHODS if name not in lacking)
    print("Methods", table({"ready": ready, **lacking}), sep="\n")
    if failed:
        raise DeviceError(f"The self-test failed on {', '.join(failed)}. Do not use its results.")
