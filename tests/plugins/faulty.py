"""Plugins as their authors get them wrong, and one that only looks as if it were."""

_METHOD = """
from typing import Literal
from pydantic import BaseModel, ConfigDict
from tomoserve.plugin import IterativeMethod, PreprocessStep

class Unnamed(IterativeMethod):
    name: Literal["other"] = "other"

class Opaque:
    pass

class Undescribable(IterativeMethod):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    name: Literal["undescribable"] = "undescribable"
    thing: Opaque = None

class Dataset(BaseModel):  # The name of one of the API's own models.
    size: int = 1

class Hollow(IterativeMethod):
    pipeline = "a_library_that_is_absent"
    name: Literal["hollow"] = "hollow"
    dataset: Dataset | None = None

class Vague(PreprocessStep):
    function = "numpy:abs"
"""
_MODULES = {
    "faulty_methods": _METHOD,
    "faulty_syntax": "def (",
    "faulty_exit": "raise SystemExit('no licence')",
    "faulty_greedy": "recognises = lambda file: True\nread = lambda file: []",
    "faulty_touchy": "recognises = lambda file: 1 / 0\nread = lambda file: []",
    "faulty_suffix": "SUFFIXES = ['.tif']\nwrite = print",
}
FAULTS = {
    ("faulty", "method", "fbp"): ("faulty_methods:Unnamed", "tomoserve itself uses this name"),
    ("faulty", "method", "ml_em"): ("faulty_methods:Unnamed", "tomoserve itself uses this name"),
    ("faulty", "method", "twice"): ("faulty_methods:Unnamed", "rival uses this name too"),
    ("rival", "method", "twice"): ("faulty_methods:Unnamed", "faulty uses this name too"),
    ("faulty", "method", "a+b"): ("faulty_methods:Unnamed", "lower-case letters"),
    ("faulty", "method", "syntax"): ("faulty_syntax:Method", "SyntaxError"),
    ("faulty", "method", "exits"): ("faulty_exit:Method", "no licence"),
    ("faulty", "method", "plain"): ("faulty_methods:Opaque", "subclass of Method"),
    ("faulty", "method", "unnamed"): ("faulty_methods:Unnamed", 'Literal["unnamed"]'),
    ("faulty", "method", "undescribable"): ("faulty_methods:Undescribable", "JsonSchema"),
    ("faulty", "method", "hollow"): ("faulty_methods:Hollow", "a_library_that_is_absent"),
    ("faulty", "step", "rings"): ("faulty_methods:Vague", "tomoserve itself uses this name"),
    ("faulty", "step", "vague"): ("faulty_methods:Vague", "needs must be"),
    ("faulty", "format", "greedy"): ("faulty_greedy", "every file"),
    ("faulty", "format", "suffix"): ("faulty_suffix", "itself writes .tif"),
    ("faulty", "format", "touchy"): ("faulty_touchy", "ready"),
}
"""For each package, kind and name: what the entry point names, and what `doctor` says of it."""


def write_faulty_plugins(site):
    for name, text in _MODULES.items():
        (site / f"{name}.py").write_text(text)
    points = {}
    for (package, kind, name), (target, _) in FAULTS.items():
        points.setdefault(package, {}).setdefault(kind, []).append(f"{name} = {target}")
    for package, kinds in points.items():
        (folder := site / f"{package}-2.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 2.0\n")
        groups = ["\n".join([f"[tomoserve.{kind}s]", *lines]) for kind, lines in kinds.items()]
        (folder / "entry_points.txt").write_text("\n".join(groups))
