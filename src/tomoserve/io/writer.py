"""Writing a scan or a volume in the format that a file's name asks for."""

import os
import tempfile
import zipfile
from pathlib import Path

from tomoserve.atomic import replacing, replacing_folder
from tomoserve.data import Data, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.formats.installed import every_format
from tomoserve.io.formats.registry import Format
from tomoserve.registry import letters

PathLike = str | os.PathLike[str]
# What a desktop leaves in a folder that was only looked at.
_LEFTOVERS = (".ds_store", "thumbs.db", "desktop.ini")


def output_format(path: PathLike, format: str | None = None) -> str:
    """The name of the format that `write` would use. Refuses a path that it cannot write to."""
    return _choose(path, format).name


def writes_folder(path: PathLike, format: str | None = None) -> bool:
    """Whether `write` would make a folder at `path`."""
    return _is_folder(Path(path), _choose(path, format))


def writes_in_one_pass(path: PathLike, format: str | None = None) -> bool:
    """Whether `write` would read each slice once, and in order."""
    return _choose(path, format).one_pass


def _is_folder(path: Path, format: Format) -> bool:
    return format.folder and path.suffix.lower() != ".zip"


def _choose(given: PathLike, name: str | None) -> Format:
    path, slash = Path(given), os.fspath(given).endswith(("/", os.sep))
    writable = {letters(one.name): one for one in every_format() if one.suffixes or one.writer}
    suffixed = (one for one in writable.values() if path.name.lower().endswith(one.suffixes))
    chosen = writable.get(letters(name)) if name else next(suffixed, None)
    if name and not chosen:
        names = ", ".join(format.name for format in writable.values())
        raise InputError(f"There is no format {name!r}. Choose one of {names}.", "format")
    if slash:
        chosen = writable.get(f"{chosen.name if chosen else 'tiff'}folder", chosen)
    if chosen and _is_folder(path, chosen):
        _check_replaceable(path, chosen)
    elif path.is_dir():
        raise InputError(
            f"{path} is a folder. Name a file in it, such as {path / 'out.tif'}, or end the name "
            "with a slash for a folder of TIFFs."
        )
    if not chosen:
        suffixes = ", ".join(suffix for format in writable.values() for suffix in format.suffixes)
        raise InputError(
            f"The format of {path.name} is not known. End the name in one of {suffixes}, or in a "
            "slash for a folder of TIFFs."
        )
    return chosen


def _check_replaceable(path: Path, format: Format) -> None:
    """A folder is replaced whole, so it may hold nothing but an earlier result."""
    if not path.exists():
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file, where a folder is to be written. Choose another name.")
    if path.resolve().is_mount() or Path.cwd().is_relative_to(path.resolve()):
        raise InputError(f"{path} is in use, and cannot be replaced. Name a new folder in it.")
    for file in path.rglob("*"):
        spare = (file.is_dir() and not file.is_symlink()) or file.name.lower() in _LEFTOVERS
        if not spare and not (file.is_file() and format.module.wrote(path, file)):
            raise InputError(
                f"{path} holds other files than an earlier result, such as {file.name}. Name a "
                "new or empty folder."
            )


def write(data: Data, path: PathLike, format: str | None = None) -> list[str]:
    """Write `data` a few slices at a time, and return warnings about what the format loses.

    Without `format` the suffix chooses, and a final slash asks for a folder of TIFFs. The file or
    folder appears whole or not at all. A full disk or a closed folder raises `OSError`.
    """
    chosen, path = _choose(path, format), Path(path)
    if not isinstance(data, Scan | Volume):
        raise InputError(f"A {type(data).__name__.lower()} cannot be written as {chosen.name}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    writer = getattr(chosen.module, chosen.writer or "write")
    if _is_folder(path, chosen):
        with replacing_folder(path) as scratch:
            return list(writer(data, scratch))
    with replacing(path) as scratch:
        if not chosen.folder:
            return list(writer(data, scratch))
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".tomoserve-") as parent:
            warnings = writer(data, folder := Path(parent, "folder"))
            _pack(folder, scratch)
        return list(warnings)


def _pack(folder: Path, path: Path) -> None:
    """Move the files into a zip, uncompressed, so that each can be read in place."""
    with zipfile.ZipFile(path, "w") as archive:
        for file in sorted(filter(Path.is_file, folder.rglob("*"))):
            archive.write(file, file.relative_to(folder))
            file.unlink()
