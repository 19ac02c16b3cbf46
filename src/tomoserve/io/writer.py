"""Writing a scan or a volume in the format that a file's name asks for."""

import os
from pathlib import Path

from tomoserve.atomic import replacing
from tomoserve.data import Data, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.formats.installed import every_format
from tomoserve.io.formats.registry import Format


def output_format(path: str | os.PathLike[str], format: str | None = None) -> str:
    """The name of the format that `write` would use. Refuses a path that it cannot write to."""
    return _choose(Path(path), format).name


def _choose(path: Path, name: str | None) -> Format:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it, such as {path / 'out.tif'}.")
    writable = [format for format in every_format() if format.suffixes]
    for format in writable:
        if format.name == name if name else path.name.lower().endswith(format.suffixes):
            return format
    if name:
        names = ", ".join(format.name for format in writable)
        raise InputError(f"There is no format {name!r}. Choose one of {names}.", "format")
    suffixes = ", ".join(suffix for format in writable for suffix in format.suffixes)
    raise InputError(f"The format of {path.name} is not known. End the name in one of {suffixes}.")


def write(data: Data, path: str | os.PathLike[str], format: str | None = None) -> list[str]:
    """Write `data` a few slices at a time, and return warnings about what the format loses.

    The file appears whole or not at all. A full disk or a closed folder raises `OSError`.
    """
    path = Path(path)
    chosen = _choose(path, format)
    if not isinstance(data, Scan | Volume):
        raise InputError(f"A {type(data).__name__.lower()} cannot be written as {chosen.name}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        return list(chosen.module.write(data, scratch))
