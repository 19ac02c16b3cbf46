"""Numbers in rows, as spreadsheets and people save them."""

import io
import itertools
import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.discovery.names import names_angles
from tomoserve.io.formats.table.dialect import Dialect, sniff
from tomoserve.io.text import encoding_of
from tomoserve.io.upload.files import File

MAX_ROWS, MAX_CELLS = 1_000_000, 16_000_000
_LONGEST_LINE = 1 << 20
_SAMPLE_LINES, _SAMPLE_BYTES = 1000, 1 << 16
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-"}
    | dict.fromkeys("\u00b0\u00ba\ufeff\u200b\u202f\u00a0\x1a\0[]", "")
)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+!)|%|//|sep=|```")
_HAS_NUMBER = re.compile(r'(?:^|[\s,;|"])[-+]?\.?\d[\d.]*+(?:[eE][-+]?\d+)?(?:$|[\s,;|"])')
_NO_VALUE = re.compile(r"nan|[-+]?inf(inity)?|#?n/a|#[a-z/0]+!", re.IGNORECASE)
# A number with a slip in it: one that goes on wrongly, has a stray key, or has O or l for a digit.
_SLIP = re.compile(r"[-+(]*[.,]?\d\S*|\S?[-+]?\d*[.,]\d+|\S\d\d+|[-+]?[\dOoIl.,]+|[-?]")
_DATE_OR_TIME = re.compile(r"\d+([-./])\w+\1\d\d|\d+:\d\d")
_ASSIGNMENT = re.compile(r"\A([^\W\d][\w ()]*)[=:] *(?=[-+.\d])")
Line = tuple[int, str]


class NoTable(InputError):
    """A text file is something other than numbers in rows."""


@dataclass(frozen=True)
class Table:
    """`values` is `[row, column]`. `titles` has one text a column, or else the whole heading."""

    values: np.ndarray
    titles: list[str]


def _lines(file: File) -> Iterator[Line]:
    """Numbered lines that hold something. Only headings depend on a code page, so any will do."""
    with io.TextIOWrapper(file.open(), encoding_of(file.head), "ignore") as text:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE or number > 3 * MAX_ROWS:
                raise LimitError(f"{file.name} is over the limit for text. Save it as .npy.")
            if not line.isascii() or "[" in line or "]" in line:
                line = unicodedata.normalize("NFKC", line.translate(_TIDY))
            if (line := line.strip(" \r\n\x1a")).strip(',;\t|" '):
                yield number, line


def _rows(lines: Iterable[Line]) -> Iterator[Line]:
    return (
        (n, line.partition("# ")[0].strip(" ")) for n, line in lines if not _COMMENT.match(line)
    )


def read_table(file: File) -> Table:
    """The columns of numbers in a text file, below any title, comments and heading."""
    lines, sample, size = _lines(file), [], 0
    for numbered in itertools.islice(lines, _SAMPLE_LINES):
        sample.append(numbered)
        if (size := size + len(numbered[1])) > _SAMPLE_BYTES and len(sample) > 4:
            break
    if len(sample) == 1:  # `angles = [0, 10, 20]` is a heading and a row
        parts = _ASSIGNMENT.split(sample[0][1])
        sample = [(at, part) for at, part in enumerate(parts[-2:], 2 - len(parts[-2:]))]
    numeric = [row for row in _rows(sample) if _HAS_NUMBER.search(row[1])]
    # A title can hold numbers too, so the layout is learnt from what follows the last words.
    worded = [at for at, (_, line) in enumerate(numeric) if re.search(r"[^\W\deE]{2}", line)]
    body = numeric[min(worded[-1] + 1, len(numeric) // 2) if worded else 0 :]
    dialect = sniff(file.name, _heading(sample, body[0][0]) if body else "", [r for _, r in body])
    width, columns = _layout([dialect.split(line) for _, line in body[:20]], dialect)
    rows = (n for n, line in numeric if _is_row(dialect.split(line), dialect, width, columns))
    if (start := next(rows, None)) is None:
        raise NoTable(f"{file.name} holds no table of numbers, and is in no other known format.")
    # A list whose first value is missing is not a shorter list under a heading.
    if width == 1:
        start = min([start, *(n for n, line in sample if _NO_VALUE.fullmatch(line))])
    below = itertools.chain((line for line in sample if line[0] >= start), lines)
    values = _parse(file.name, _rows(below), dialect, width, columns)
    first = dialect.split(next(line for number, line in sample if number == start))
    remarks = [cell for at, cell in enumerate(first) if at not in columns]
    if len(values) == 1:
        # In a list on one line, a word is a wrong number unless it is a label at the start.
        for cell in remarks:
            if cell != first[0] or _SLIP.fullmatch(cell.strip()):
                _cell(file.name, start, cell, dialect)
    elif len(columns) <= 2:
        _check_heading(file.name, [row for row in _rows(sample) if row[0] < start], values)
    cells = dialect.split(heading := _heading(sample, start))
    # A row of units may stand between the names and the numbers.
    names = dialect.split(_heading(sample, max((n for n, _ in sample if n < start), default=0)))
    named = names_angles(re.sub(r"(?i)\b(deg|rad)\w*", "", heading))
    if dialect.separator and len(names) == len(cells) == width > 1 and all(names) and not named:
        cells = [f"{name} {unit}" for name, unit in zip(names, cells, strict=True)]
    titled = len(cells) == width or (dialect.separator and width > len(cells) > 1)
    titles = [cells[at].strip() if titled and at < len(cells) else "" for at in columns]
    # A spreadsheet saves the empty columns beside a table too.
    used = np.flatnonzero(~np.isnan(values).all(axis=0) | np.array(list(map(bool, titles))))
    kept = slice(used[0], used[-1] + 1) if len(used) else slice(None)
    units = [cell for cell in remarks if cell.strip().lower() in ("rad", "radians")]
    return Table(values[:, kept], titles[kept] if titled else [" ".join([heading, *units])])


def _check_heading(name: str, above: list[Line], values: np.ndarray) -> None:
    """Refuse a heading that may be a list's first value, mistyped: the rest would move up."""
    if not above or names_angles(text := above[-1][1]) or text == ",0":  # pandas heads a list so
        return
    slip = _SLIP.fullmatch(text) and not _DATE_OR_TIME.match(text)
    if values.shape[1] == 1 and re.fullmatch(r"\w+( [-+]?[\d.,]+)?", text):
        headed = len(above) > 1 and names_angles(above[-2][1]) and len(above[-2][1].split()) < 3
        lacks_zero = values[0, 0] != 0 and np.isclose(values[1, 0], 2 * values[0, 0], rtol=0.01)
        slip = slip or headed or (lacks_zero and " " not in text)
    if slip:
        raise InputError(
            f"Line {above[-1][0]} of {name} holds {text[:20]!r}, which may be a heading or a "
            "mistyped number. Correct the number, or start the line with #."
        )


def _heading(sample: list[Line], start: int) -> str:
    above = [line for number, line in sample if number < start and not line.startswith("sep=")]
    return above[-1].lstrip("#% ") if above else ""


def _layout(rows: list[list[str]], dialect: Dialect) -> tuple[int, list[int]]:
    """How many cells a row has, and which of them are numbers rather than names or remarks."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    rows = [row for row in rows if len(row) == width]
    words = Counter(at for row in rows for at, c in enumerate(row) if dialect.number(c) is None)
    filled = Counter(at for row in rows for at, cell in enumerate(row) if cell.strip())
    return width, [at for at in range(width) if words[at] <= filled[at] / 2]


def _is_row(cells: list[str], dialect: Dialect, width: int, columns: list[int]) -> bool:
    """Whether a line is the table's, even if a cell of it is wrong, rather than a heading."""
    values = [dialect.number(cells[at]) for at in columns if at < len(cells)]
    count = sum(value is not None and not math.isnan(value) for value in values)
    if not count or None not in values:
        return count > 0
    if values[0] is not None:
        return not math.isnan(values[0]) and len(cells) == width
    numbered = values[1:] in (list(range(len(values) - 1)), list(range(1, len(values))))
    return count > len(columns) / 2 and not numbered and not names_angles(cells[columns[0]])


def _parse(
    name: str, lines: Iterable[Line], dialect: Dialect, width: int, columns: list[int]
) -> np.ndarray:
    values, listed = array("d"), False
    for rows, (number, line) in enumerate(lines, 1):
        cells = dialect.split(line)
        while len(cells) > width and not cells[-1].strip():
            cells.pop()
        if (len(cells), width) == (1, 2) and listed:
            cells.append("")  # the last line of a list has no comma after it
        if len(cells) != width:
            raise InputError(
                f"Line {number} of {name} has {len(cells)} values, where other rows have {width}. "
                "Is it mistyped, or is the file truncated?"
            )
        listed = not cells[-1]
        cells = cells if len(columns) == width else [cells[at] for at in columns]
        try:
            values.extend(list(map(float, cells)))
        except ValueError:
            values.extend(_cell(name, number, cell, dialect) for cell in cells)
        if rows > MAX_ROWS or len(values) > MAX_CELLS:
            raise LimitError(
                f"{name} is over the limit of {MAX_ROWS} rows or {MAX_CELLS} numbers for text. "
                "Save it as .npy."
            )
    return np.frombuffer(values).reshape(-1, len(columns))


def _cell(name: str, line: int, cell: str, dialect: Dialect) -> float:
    if (value := dialect.number(cell)) is None:
        raise InputError(
            f"Line {line} of {name} holds {cell.strip()[:20]!r}, which is not a number. Remove "
            "any text among or below the numbers."
        )
    return value
