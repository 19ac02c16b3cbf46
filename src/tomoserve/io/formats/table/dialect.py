"""How a text file separates its cells and spells its numbers."""

import csv
import math
import re
from dataclasses import dataclass

import numpy as np

from tomoserve.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "#num!", "#div/0!", "#value!", "#ref!", "-"}
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*+|[.,]\d++|nan|inf(?:inity)?)(?:e[-+]?\d++)?", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+")
# Where a comma cannot be part of a number.
_LISTING = re.compile(
    r',"|",|,[ -]|,$|^,|\.\d*+,\d*+\.|,\d++(?:\.\d++)?,|[^\W\d],|,[^\W\d]', re.MULTILINE
)


@dataclass(frozen=True)
class Dialect:
    """`separator` is None for runs of spaces, and a newline for one number a line."""

    separator: str | None
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            return line.replace('"', " ").split()
        if '"' in line and self.separator != "\n":
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return line.replace('"', "").split(self.separator)

    def number(self, cell: str) -> float | None:
        """The cell's value: NaN where it is empty or a spreadsheet's error, None for text."""
        if (cell := cell.strip()).lower() in _MISSING:
            return math.nan
        if not _NUMBER.fullmatch(cell):
            return None
        cell = cell.replace("'", "").replace(" ", "")
        if self.decimal_comma and "," in cell:
            cell = cell.replace(".", "").replace(",", ".")
        try:
            return float(cell.replace(",", ""))
        except ValueError:
            return None


def sniff(name: str, heading: str, rows: list[str]) -> Dialect:
    """The dialect of some `rows` of numbers. Refuses those that can be read in two ways."""
    text = "\n".join(rows)
    separator = next((mark for mark in ";\t|" if mark in text), None)
    if separator is None and "," in text:
        if _LISTING.search(text) or ("." in text and " " not in text):
            separator = ","
        elif " " not in text:
            separator = "," if _two_columns(name, heading, rows) else "\n"
    cells = [cell.strip() for row in rows[-200:] for cell in Dialect(separator).split(row)]
    cells = [cell for cell in cells if _NUMBER.fullmatch(cell)]
    points = any("." in cell for cell in cells)
    if not (commas := [cell for cell in cells if "," in cell]):
        return Dialect(separator, not points)
    if both := next((cell for cell in commas if "." in cell), None):
        return Dialect(separator, both.rfind(",") > both.rfind("."))
    if separator in (";", "\n") or not all(map(_GROUPED.fullmatch, commas)):
        return Dialect(separator, True)
    if points or any(cell.count(",") > 1 for cell in commas):
        return Dialect(separator, False)
    raise InputError(
        f"In {name}, {commas[0]} may have a decimal comma or a thousands separator. Save the "
        "numbers with a decimal point and without separators."
    )


def _two_columns(name: str, heading: str, rows: list[str]) -> bool:
    """Whether lines such as `1,5` are a count and an angle, rather than one decimal number."""
    pairs = [line.split(",") for line in rows]
    if not all(len(pair) == 2 and all(re.fullmatch(r"-?\d+", c) for c in pair) for pair in pairs):
        return False
    if re.fullmatch(r"[^,]+,(?! |\W*(deg|rad))[^,]+", heading, re.IGNORECASE):
        return True
    counts, others = (np.array([float(pair[at]) for pair in pairs]) for at in (0, 1))
    if len(pairs) < 2 or (np.diff(counts) != 1).any() or not np.diff(others).any():
        return False
    if heading or any(re.match(r"0\d", pair[1]) for pair in pairs):
        return heading.count(",") == 1
    if len({len(pair[1]) for pair in pairs}) > 1 and np.ptp(np.diff(others)) == 0:
        return True
    raise InputError(
        f"In {name}, a line such as {rows[-1]} may be one number with a decimal comma, or two "
        "numbers. Add a heading such as 'angle' or 'view,angle'."
    )
