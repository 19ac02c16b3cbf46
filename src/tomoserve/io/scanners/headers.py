"""Headers and tables of angles, as the scanners' Windows programs write them.

`configparser` is no help here: it takes an indented line for part of the one above, and knows
neither line numbers nor keys that are spelt in several ways.
"""

import math
import posixpath
import re

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.limits import size_text
from tomoserve.io.text import encoding_of
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File

_HEADER_BYTES, _TABLE_BYTES = 1 << 20, 32 << 20
_NUMBER = re.compile(r"[-+]?(?:\d++[.,]?\d*+|[.,]\d++)(?:e[-+]?\d++)?", re.IGNORECASE)
_ROW = re.compile(r"\d++(?:[\s:;,]|$)")


def start_of(file: File) -> str:
    """How a text with sections begins, in lower case and without spaces; else nothing."""
    if b"[" not in file.head or b"=" not in file.head:
        return ""
    return "".join(file.head.decode(encoding_of(file.head), "ignore").lower().split())


def _lines(file: File, most_bytes: int) -> list[tuple[int, str]]:
    if file.size > most_bytes:
        raise LimitError(f"{file.name} is over the limit of {size_text(most_bytes)} for its kind.")
    raw = read_bytes(file.source(), 0, file.size)
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:  # Only names depend on the code page.
        text = raw.decode("cp1252" if encoding_of(raw) == "utf-8" else encoding_of(raw), "replace")
    lines = re.split(r"\r\n|\r|\n", text.replace("\u2212", "-"))
    trimmed = (line.strip().strip("\ufeff\x1a\0") for line in lines)
    return [(number, line) for number, line in enumerate(trimmed, 1) if line]


def _letters(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.casefold().replace("\u03bc", "u"))


class Header:
    """The fields of an INI text. Letter case, spaces and punctuation in names do not count."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.stem = posixpath.splitext(posixpath.basename(file.name))[0]
        self._fields: dict[tuple[str, str], list[tuple[int, str]]] = {}
        section = ""
        for number, line in _lines(file, _HEADER_BYTES):
            name, equals, value = line.partition("=")
            if line.startswith("[") and not equals:
                section = _letters(line.partition("]")[0])
            elif equals and not line.startswith((";", "#")):
                value = value.strip().strip('"')
                self._fields.setdefault((section, _letters(name)), []).append((number, value))

    def _field(self, section: str, name: str) -> tuple[int, str]:
        found = self._fields.get((_letters(section), _letters(name)), [(0, "")])
        if other := next((line for line, value in found if value != found[0][1]), None):
            raise InputError(
                f"Lines {found[0][0]} and {other} of {self.file.name} give {name} two different "
                "values. Keep one."
            )
        return found[0]

    def text(self, section: str, name: str) -> str:
        """A field's value, which is empty where the field is absent."""
        return self._field(section, name)[1]

    def is_on(self, section: str, name: str) -> bool:
        return self.text(section, name).lower().startswith(("1", "on", "yes", "true"))

    def number(self, section: str, name: str, default: float | None = None) -> float:
        """A field's number, with a decimal point or comma. Without `default`, it must be there."""
        line, value = self._field(section, name)
        if not value and default is not None:
            return default
        if not value:
            raise InputError(
                f"{self.file.name} states no {name} under [{section}]. Is it truncated? Copy or "
                "export it again."
            )
        if not abs(number := _number(re.split(r"\s[#;]", value)[0].strip())) < 1e9:
            raise self._wrong(line, name, "a number")
        return number

    def positive(self, section: str, name: str, default: float | None = None) -> float:
        """As `number`, for a length or a count."""
        if (number := self.number(section, name, default)) < 1e-9 and number != default:
            raise self._wrong(self._field(section, name)[0], name, "a number above 0")
        return number

    def _wrong(self, line: int, name: str, wanted: str) -> InputError:
        return InputError(f"In line {line} of {self.file.name}, {name} must be {wanted}.")


def _number(text: str) -> float:
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan


def listed_angles(file: File, titles: tuple[str, ...] = ()) -> np.ndarray:
    """The angles in a table whose rows start with a count, below any number of headings.

    They are in the column with one of `titles`, or else in the second.
    """
    lines = _lines(file, _TABLE_BYTES)
    rows = [at for at, (_, line) in enumerate(lines) if _ROW.match(line)]
    # A line of numbers among the headings, as for the exposure, is no row.
    lone = [at for at in rows[:3] if at + 1 < len(lines) and not _ROW.match(lines[at + 1][1])]
    start = next((at for at in rows if at not in lone), len(lines))
    heading = [_letters(cell) for cell in lines[start - 1][1].split()] if start else []
    heading = list(filter(None, heading))
    column = next((heading.index(title) for title in titles if title in heading), 1)
    angles = []
    for number, line in lines[start : rows[-1] + 1 if rows else 0]:
        cells = re.split(r"[\s:;]+" if re.search(r"[\s:;]", line) else ",", line)
        angle = _number(cells[column].rstrip(",")) if column < len(cells) else math.nan
        if not abs(angle) < 1e9:
            raise InputError(f"Line {number} of {file.name} holds no angle. Mend or remove it.")
        angles.append(angle)
    return np.array(angles)
