"""Proves that a device computes correctly before it is given work. A GPU runs every kernel."""

import numpy as np

from tomoserve.errors import DeviceError
from tomoserve.projection.devices import backend_for, resolve_device
from tomoserve.selftest import others, projectors

# Only rounding differs from the CPU, and between a pair's two directions.
_LIMIT = 1e-4


def self_test(name: str) -> float:
    """The worst relative difference from the CPU, or between forward and adjoint.

    Raises `DeviceError` where that is too large, or where a phantom comes out wrong.
    """
    device, worst = resolve_device(name), 0.0

    def check(what: str, value: np.ndarray, expected: np.ndarray, limit: float) -> float:
        error = float(np.linalg.norm(value - expected) / np.linalg.norm(expected))
        if not error <= limit:
            raise DeviceError(
                f"{device} failed its self-test: {what} is off by {error:.1e}, and {limit:g} is "
                "allowed."
            )
        return error

    for case in projectors.cases():
        got, of = case.outputs(device), f"for a {type(case.geometry).__name__},"
        pairs = {"adjoint against forward": case.both_ways(got)}
        if device != "cpu":
            wanted = case.outputs("cpu")
            pairs |= {f"{what} against the CPU": (got[what], wanted[what]) for what in got}
        worst = max(worst, *(check(f"{of} {what}", *pair, _LIMIT) for what, pair in pairs.items()))
        for what, value in got.items():
            if (truth := case.truth(what)) is not None:
                check(f"{of} {what}", value, truth, projectors.BESIDE_TRUTH)
    for outputs in others.CHECKS if device != "cpu" else ():
        with backend_for(device).active():
            got = outputs(device)
        for what, expected in outputs("cpu").items():
            worst = max(worst, check(f"{what} against the CPU", got[what], expected, _LIMIT))
    return worst
