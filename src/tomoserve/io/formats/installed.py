"""Our own formats together with those of plugins, whose entry points name a format's module."""

import logging
import re
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from tomoserve.io.formats.registry import FORMATS, Format
from tomoserve.io.upload.files import File
from tomoserve.registry import Registry

log = logging.getLogger(__name__)
# What readers report as a format without being in the registry.
_RESERVED = ("array", "mesh", "npz", "safetensors", "stored", "zip")


@dataclass(frozen=True, eq=False)
class _PluginFormat(Format):
    functions: Any = None

    @property
    def module(self) -> Any:
        return self.functions


@cache
def format_registry() -> Registry[Format]:
    """Loaded on first use, so that a plugin's module can itself import the readers' types."""
    return Registry("format", {one.name: one for one in FORMATS}, _accept, reserved=_RESERVED)


def every_format() -> list[Format]:
    """In the order in which they are asked to recognise a file.

    Plugins come first, since a vendor's format is often a kind of HDF5, TIFF or text.
    """
    formats = format_registry()
    return [*(formats[name] for name in formats.plugins), *FORMATS]


def _accept(name: str, module: Any) -> Format:
    functions, suffixes = SimpleNamespace(), ()
    if hasattr(module, "read"):
        functions.recognises = partial(_recognises, name, module.recognises)
        functions.read = lambda file, _upload: list(module.read(file))
        if functions.recognises(File.on_disk(Path(__file__))):
            raise ValueError("recognises must not be true of every file")
    if hasattr(module, "write"):
        functions.write = lambda data, path: module.write(data, path) or []
        suffixes = tuple(module.SUFFIXES)
        if not suffixes or not all(re.fullmatch(r"(\.[a-z0-9]+)+", each) for each in suffixes):
            raise ValueError('SUFFIXES must be a list in lower case, such as [".edf"]')
        if taken := [each for one in FORMATS for each in one.suffixes if each.endswith(suffixes)]:
            raise ValueError(f"tomoserve itself writes {taken[0]}")
    if not vars(functions):
        raise TypeError("The module must define recognises and read, or write and SUFFIXES")
    return _PluginFormat(name, "", suffixes, functions=functions)


def _recognises(name: str, recognises: Any, file: File) -> bool:
    """A plugin that fails on a strange file must not keep other formats from reading it."""
    try:
        return bool(recognises(file))
    except Exception as error:  # Its text may quote the file, and so a patient's details.
        log.warning("The format %s raised %s on a file.", name, type(error).__name__)
        return False
