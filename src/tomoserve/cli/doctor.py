"""`tomoserve doctor`."""

import platform
from importlib.util import find_spec

from tomoserve import __version__, selftest
from tomoserve.cli.text import table
from tomoserve.errors import DeviceError
from tomoserve.io.formats.installed import format_registry
from tomoserve.methods.registry import METHODS
from tomoserve.projection import devices
from tomoserve.runtime.plugins import import_faults
from tomoserve.spec.steps import STEPS


def examine() -> None:
    """Print each device with its self-test, what each method lacks, and the plugins."""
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
    broken = {entry.name for entry in import_faults() if entry.kind == "method"}
    ready = ", ".join(name for name in METHODS if name not in lacking.keys() | broken)
    print("Methods", table({"ready": ready, **lacking}), sep="\n")
    if plugins := _plugins():
        print("Plugins", table(plugins), sep="\n")
    if failed:
        raise DeviceError(f"The self-test failed on {', '.join(failed)}. Do not use its results.")


def _plugins() -> dict[str, str]:
    registries = (METHODS, STEPS, format_registry())
    rows = {entry: "ready" for registry in registries for entry in registry.plugins.values()}
    for faults in (*(registry.faults for registry in registries), import_faults()):
        rows |= {entry: f"NOT USED: {fault}" for entry, fault in faults.items()}
    return {str(entry): verdict for entry, verdict in rows.items()}
