"""Numbers in rows, as spreadsheets and people save them in any locale."""

import csv
import io
import itertools
import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.files import File
from tomoserve.io.text import encoding_of

MAX_ROWS, MAX_CELLS = 1_000_000, 16_000_000
_LONGEST_LINE = 4 << 20
_TITLE_LINES, _SAMPLE_LINES = 100, 1000
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-"}
    | dict.fromkeys("\u00b0\u00ba\ufeff\u200b\u202f\u00a0\x1a\0[]", "")
)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "#num!", "#div/0!", "#value!", "-"}
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,']*+|[.,]\d++|nan|inf)(?:e[-+]?\d++)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{3})+")


@dataclass(frozen=True)
class Table:
    """`values` is `[row, column]`. `heading` is the last line of text above it, cell by cell."""

    values: np.ndarray
    heading: list[str]


@dataclass(frozen=True)
class _Dialect:
    separator: str | None
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            return line.replace('"', " ").split()
        if '"' in line and self.separator != "\n":
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return line.replace('"', "").split(self.separator)

    def number(self, cell: str) -> float:
        cell = cell.strip().replace("'", "").replace(" ", "")
        if cell.lower() in _MISSING:
            return math.nan
        if self.decimal_comma and "," in cell:
            return float(cell.replace(".", "").replace(",", "."))
        return float(cell.replace(",", ""))


def _lines(file: File) -> Iterator[tuple[int, str]]:
    """Numbered lines that hold something. Only headings depend on a code page, so any will do."""
    with io.TextIOWrapper(file.open(), encoding_of(file.head), "ignore") as text:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE or number > 3 * MAX_ROWS:
                raise LimitError(f"{file.name} is over the limit for text. Save it as .npy.")
            line = (
                line
                if line.isascii() and "[" not in line and "]" not in line
                else line.translate(_TIDY)
            ).strip(" \r\n\x1a")
            if line.strip(',;\t|" '):
                yield number, line


def _is_data(line: str) -> bool:
    """Whether a line is numbers, after at most a file name or other label."""
    cells = [cell for cell in re.split(r"[;\t|\" ]|,(?!\d)|(?<!\d),", line[:2000]) if cell][:40]
    if cells and re.fullmatch(r"\S+\.[A-Za-z]{3,4}|\d+:", cells[0]):
        cells = cells[1:]
    numbers = [
        bool(re.fullmatch(r"[-+.,'\deE]*\d[-+.,'\deE]*|[-+]?(nan|inf)", c, re.I)) for c in cells
    ]
    rest = [cell for cell, is_number in zip(cells, numbers, strict=True) if not is_number]
    dated = re.search(r"\d{4}-\d\d-\d\d|\d\.\d\d?\.\d{4}", line[:40])
    return any(numbers) and not dated and all(cell.lower() in _MISSING for cell in rest)


def _dialect(name: str, heading: str, sample: list[str]) -> _Dialect:
    text = "\n".join(sample)
    separator = next((mark for mark in ";\t|" if mark in text), None)
    if separator is None and "," in text:
        if (
            '","' in text
            or re.search(r',"|",|,\s*?[ -]|,$|^,|\.\d*,\d*\.|,\d+,|[a-z],', text, re.M)
            or ("." in text and " " not in text)
        ):
            separator = ","
        elif " " not in text:
            separator = "," if _two_columns(name, heading, sample) else "\n"
    cells = [cell.strip() for line in sample[:50] for cell in _Dialect(separator).split(line)]
    if not (commas := [cell for cell in cells if "," in cell]):
        return _Dialect(separator, "." not in text)
    if both := next((cell for cell in commas if "." in cell), None):
        return _Dialect(separator, both.rfind(",") > both.rfind("."))
    if separator in (";", "\n") or not all(map(_GROUPED.fullmatch, commas)):
        return _Dialect(separator, True)
    if any("." in cell or cell.count(",") > 1 for cell in cells if _NUMBER.fullmatch(cell)):
        return _Dialect(separator, False)
    raise InputError(
        f"In {name}, {commas[0]} may have a decimal comma or a thousands separator. Save the "
        "numbers with a decimal point and without separators."
    )


def _two_columns(name: str, heading: str, sample: list[str]) -> bool:
    """Whether lines such as `1,5` are a count and an angle, rather than one decimal number."""
    pairs = [line.split(",") for line in sample]
    if not all(len(pair) == 2 and all(re.fullmatch(r"-?\d+", c) for c in pair) for pair in pairs):
        return False
    counts, others = (np.array([float(pair[at]) for pair in pairs]) for at in (0, 1))
    if len(pairs) < 2 or (np.diff(counts) != 1).any() or not np.diff(others).any():
        return False
    if heading or any(re.match(r"0\d", pair[1]) for pair in pairs):
        return heading.count(",") == 1
    if len({len(pair[1]) for pair in pairs}) > 1 and np.ptp(np.diff(others)) == 0:
        return True
    raise InputError(
        f"In {name}, a line such as {sample[-1]} may be one number with a decimal comma, or two "
        "numbers. Add a heading such as 'angle' or 'view,angle'."
    )


def read_table(file: File) -> Table:
    """The numbers in a text file, below any title, comments and heading."""
    lines, heading = _lines(file), ""
    sample: list[tuple[int, str]] = []
    for count, (number, line) in enumerate(lines):
        if _is_data(line):
            sample = [(number, line)]
            break
        if count > _TITLE_LINES:
            break
        if not line.lower().startswith("sep="):
            heading = line.lstrip("#% ")
    if not sample:
        raise InputError(f"{file.name} holds no table of numbers, and is in no other known format.")
    lines = (
        (n, line.partition(" #")[0]) for n, line in lines if not line.startswith(("# ", "%", "//"))
    )
    size = len(sample[0][1])
    for numbered in itertools.islice(lines, _SAMPLE_LINES):
        sample.append(numbered)
        if (size := size + len(numbered[1])) > 1 << 16:
            break
    dialect = _dialect(file.name, heading, [line for _, line in sample if _is_data(line)])
    labelled = not _NUMBER.fullmatch(
        (dialect.split(sample[0][1])[0]).strip().replace(" ", "") or "0"
    )
    labelled &= dialect.split(sample[0][1])[0].strip().lower() not in _MISSING
    values = _parse(file.name, itertools.chain(sample, lines), dialect, int(labelled))
    titles = [cell.strip() for cell in dialect.split(heading)][int(labelled) :] if heading else []
    # A spreadsheet saves the empty columns beside a table too.
    used = np.flatnonzero(~np.isnan(values).all(axis=0))
    kept = slice(used[0], used[-1] + 1) if len(used) else slice(None)
    fits = len(titles) == values.shape[1] or (
        dialect.separator and len(titles) > used.max(initial=0)
    )
    return Table(values[:, kept], titles[kept] if fits else [heading])


def _parse(name: str, lines: Iterator[tuple[int, str]], dialect: _Dialect, skip: int) -> np.ndarray:
    values, width = array("d"), 0
    for rows, (number, line) in enumerate(lines, 1):
        cells = dialect.split(line)[skip:]
        while len(cells) > width > 0 and not cells[-1].strip():
            cells.pop()
        if not width:
            width, filled = len(cells), len(cells) - (not cells[-1].strip())
        if len(cells) == filled:
            cells += [""] * (width - filled)
        try:
            row = list(map(float, cells))
        except ValueError:
            row = [_cell(name, number, cell, dialect) for cell in cells]
        if len(row) != width:
            raise InputError(
                f"Line {number} of {name} has {len(row)} values, where the first row has {width}. "
                "Is the file truncated?"
            )
        values.extend(row)
        if rows > MAX_ROWS or len(values) > MAX_CELLS:
            raise LimitError(
                f"{name} is over the limit of {MAX_ROWS} rows or {MAX_CELLS} numbers for text. "
                "Save it as .npy."
            )
    return np.frombuffer(values).reshape(-1, width)


def _cell(name: str, line: int, cell: str, dialect: _Dialect) -> float:
    try:
        return dialect.number(cell)
    except ValueError:
        raise InputError(
            f"Line {line} of {name} holds {cell.strip()[:20]!r}, which is not a number. Remove "
            "any text below the heading."
        ) from None
