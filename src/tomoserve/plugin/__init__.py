"""What a package that adds a method, a preprocessing step or a format may import.

docs/plugins.md explains these names. Like those of `tomoserve` itself, they keep working.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tomoserve.data import Scan, Volume
    from tomoserve.io.discovery.candidates import Candidate
    from tomoserve.plugin.parameters import IterativeMethod
    from tomoserve.plugin.pipeline import iterative
    from tomoserve.runtime.contract import Outcome, PartResult, Plan
    from tomoserve.spec.base import Demand, Method, PreprocessStep, Role

__all__ = [
    "Candidate",
    "Demand",
    "IterativeMethod",
    "Method",
    "Outcome",
    "PartResult",
    "Plan",
    "PreprocessStep",
    "Role",
    "Scan",
    "Volume",
    "iterative",
]

# Imported on first use, so that a plugin's parameters bring no pipeline into the API.
_HOMES = {
    "Candidate": "io.discovery.candidates",
    "IterativeMethod": "plugin.parameters",
    "iterative": "plugin.pipeline",
    **dict.fromkeys(("Scan", "Volume"), "data"),
    **dict.fromkeys(("Outcome", "PartResult", "Plan"), "runtime.contract"),
    **dict.fromkeys(("Demand", "Method", "PreprocessStep", "Role"), "spec.base"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tomoserve.plugin' has no attribute {name!r}")
    return getattr(import_module(f"tomoserve.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
