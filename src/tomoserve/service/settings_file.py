"""The settings file: JSON, read as a job file is."""

from pathlib import Path
from typing import Any

from tomoserve.errors import InputError, TomoserveError
from tomoserve.io import jobfile

_PATHS = ("_file", "_dir")


def read_settings_file(path: Path) -> dict[str, Any]:
    """The settings in a file. A relative path among them starts from the file's folder."""
    try:
        with path.open("rb") as handle:
            fields = jobfile.parse(handle.read(jobfile.MAX_BYTES + 1), jobfile.SETTINGS)
    except OSError as error:
        raise TomoserveError(
            f"TOMOSERVE_SETTINGS_FILE: {path} cannot be opened: {error.strerror}."
        ) from None
    except InputError as error:
        raise TomoserveError(f"{path}: {error}") from None
    return _anchored(fields, path.absolute().parent)


def _anchored(fields: dict[str, Any], folder: Path) -> dict[str, Any]:
    anchored = dict(fields)
    for name, value in fields.items():
        if isinstance(value, dict) and name != "job":
            anchored[name] = _anchored(value, folder)
        elif isinstance(value, str) and name.endswith(_PATHS) and value.strip():
            anchored[name] = str(folder / Path(value.strip()).expanduser())
    return anchored
