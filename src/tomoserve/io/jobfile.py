"""Job files: JSON, in any Unicode encoding."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tomoserve.errors import InputError, LimitError
from tomoserve.io.errors import reading
from tomoserve.io.limits import size_text
from tomoserve.io.text import encoding_of

# Room for the longest list of angles, one a line, in UTF-16.
MAX_BYTES = 16 << 20
MAX_DEPTH = 32
_TOKENS = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)


class Document(NamedTuple):
    """What messages call the text, and the shortest example of it."""

    noun: str
    least: str


JOB = Document("job", '{"method": {"name": "fbp"}}')
SETTINGS = Document("settings file", '{"peers": {}}')


def parse(raw: bytes, document: Document = JOB) -> dict[str, Any]:
    """The job in `raw`. No file that it names is opened, so this is safe for a server."""
    noun, least = document
    if len(raw) > MAX_BYTES:
        raise LimitError(f"The {noun} is larger than the limit of {size_text(MAX_BYTES)}.")
    try:
        text = raw.decode(encoding_of(raw)).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of the {noun} is not Unicode text, and its code page cannot be told. "
            "Save the file as UTF-8."
        ) from None
    if not text.strip():
        raise InputError(f"The {noun} is empty. The least {noun} is {least}.")
    _check_depth(text, noun)
    try:
        job = json.loads(
            text,
            object_pairs_hook=partial(_fields, noun),
            parse_constant=partial(_refuse_constant, noun),
        )
    except json.JSONDecodeError as error:
        raise InputError(
            f"The {noun} is not valid JSON at line {error.lineno}, column {error.colno}: "
            f"{error.msg}.{_hint(text, error.pos)}"
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(f"The {noun} holds a number with too many digits.") from None
    if not isinstance(job, dict):
        raise InputError(f"A {noun} is a JSON object, such as {least}.")
    return job


def load(path: Path | str) -> dict[str, Any]:
    """The job in a local file. `geometry.angles_deg` may name an angle file, relative to it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a job file.")
    with reading(str(path)), path.open("rb") as handle:
        job = parse(handle.read(MAX_BYTES + 1))
    geometry = job.get("geometry")
    if isinstance(geometry, dict) and isinstance(name := geometry.get("angles_deg"), str):
        from tomoserve.io.reader import read_angles

        try:
            geometry["angles_deg"] = read_angles(path.parent / name.replace("\\", "/"))
        except InputError as error:
            raise InputError(f"geometry.angles_deg: {error}", "geometry.angles_deg") from None
    return job


def _check_depth(text: str, noun: str) -> None:
    depth = 0
    for token in _TOKENS.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(text[token.start()], 0)
        if depth > MAX_DEPTH:
            raise LimitError(f"The {noun} is nested deeper than the limit of {MAX_DEPTH} levels.")
        if depth < 0:
            return


def _fields(noun: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, value in pairs:
        if fields.setdefault(name, value) != value:
            raise InputError(f"The {noun} states {name[:60]!r} twice, differently. Keep one.")
    return fields


def _refuse_constant(noun: str, name: str) -> None:
    raise InputError(f"The {noun} holds {name}, which is not a number. Give a finite value.")


def _hint(text: str, at: int) -> str:
    before, after = text[:at].rstrip()[-2:], text[at : at + 2]
    if after.startswith(("'", "\u201c", "\u201d", "\u201e", "\u2018")):
        return ' Use straight double quotes (").'
    if re.fullmatch(r"\d,", before) and after[:1].isdigit():
        return " Write decimals with a point, not a comma."
    if after.startswith(("//", "/*", "#")):
        return " JSON has no comments."
    if before.endswith(",") and after.startswith(("}", "]")):
        return " Remove the comma before the closing bracket."
    if after.startswith("\\"):
        return " Write a path with / or with doubled backslashes."
    return ""
