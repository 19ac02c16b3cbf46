"""Proves that a device computes correctly before it is given work."""

import numpy as np

from tomoserve.errors import DeviceError
from tomoserve.geometry import ConeBeam, FanBeam, Geometry, Grid, ParallelBeam
from tomoserve.phantoms import Ellipsoid, Phantom
from tomoserve.projection.devices import resolve_device
from tomoserve.projection.fbp import fbp
from tomoserve.projection.projector import Projector

_GRID = Grid(shape=(9, 26, 30))
_PHANTOM = Phantom([Ellipsoid(1.0, (4.0, 9.0, 12.0), (0.0, 1.0, -1.0), 20.0)])
# Against the CPU only rounding differs. Against the exact answer, this coarse a grid does too.
_BESIDE_CPU, _BESIDE_TRUTH = 1e-4, 0.25


def _geometries() -> list[Geometry]:
    angles, distances = (
        np.arange(0, 360, 10),
        {"source_to_axis_mm": 90, "source_to_detector_mm": 90},
    )
    return [
        ParallelBeam(angles_deg=angles, rows=9, columns=40),
        FanBeam(angles_deg=angles, rows=9, columns=40, detector="flat", **distances),
        FanBeam(angles_deg=angles, rows=9, columns=40, detector="curved", **distances),
        ConeBeam(angles_deg=angles, rows=12, columns=40, detector="flat", **distances),
        ConeBeam(
            angles_deg=np.arange(0, 720, 10),
            rows=8,
            columns=40,
            feed_mm=6,
            detector="curved",
            **distances,
        ),
    ]


def _error(value: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(value - expected) / np.linalg.norm(expected))


def _outputs(
    geometry: Geometry, volume: np.ndarray, exact: np.ndarray, device: str
) -> dict[str, np.ndarray]:
    projector = Projector(geometry, _GRID, device)
    return {
        "forward": projector.forward(volume),
        "adjoint": projector.adjoint(exact),
        "fbp": fbp(exact, geometry, _GRID, device=device),
    }


def self_test(name: str) -> float:
    """The worst relative difference from the CPU, or between forward and adjoint.

    Raises `DeviceError` where that is too large.
    """
    device = resolve_device(name)
    volume, worst = _PHANTOM.sample(_GRID, oversample=2), 0.0
    for geometry in _geometries():
        exact = _PHANTOM.project(geometry)
        got = _outputs(geometry, volume, exact, device)
        there, back = (got["forward"] * exact).sum(), (got["adjoint"] * volume).sum()
        close = {"adjoint against forward": _error(back, there)}
        if device != "cpu":
            wanted = _outputs(geometry, volume, exact, "cpu")
            close |= {f"{name} against the CPU": _error(got[name], wanted[name]) for name in got}
        rough = {"forward": _error(got["forward"], exact), "fbp": _error(got["fbp"], volume)}
        for errors, limit in ((close, _BESIDE_CPU), (rough, _BESIDE_TRUTH)):
            for name, error in errors.items():
                if not error <= limit:
                    raise DeviceError(
                        f"{device} failed its self-test: for a {type(geometry).__name__}, {name} "
                        f"is off by {error:.1e}, and {limit:g} is allowed."
                    )
        worst = max(worst, *close.values())
    return worst
