"""CT reconstruction. The names in `__all__` and in `tomoserve.plugin` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tomoserve.client import Client
    from tomoserve.errors import InputError, TomoserveError
    from tomoserve.geometry import ConeBeam, FanBeam, Grid, ParallelBeam, VectorBeam
    from tomoserve.projection.projector import Projector
    from tomoserve.runtime.local import run

__version__ = "0.1.0"
__all__ = [
    "Client",
    "ConeBeam",
    "FanBeam",
    "Grid",
    "InputError",
    "ParallelBeam",
    "Projector",
    "TomoserveError",
    "VectorBeam",
    "run",
]

# Imported on first use, so that `tomoserve --help` does not wait for NumPy.
_HOMES = {
    "Client": "client",
    "ConeBeam": "geometry",
    "FanBeam": "geometry",
    "Grid": "geometry",
    "InputError": "errors",
    "ParallelBeam": "geometry",
    "Projector": "projection.projector",
    "TomoserveError": "errors",
    "VectorBeam": "geometry",
    "run": "runtime.local",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tomoserve' has no attribute {name!r}")
    return getattr(import_module(f"tomoserve.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
