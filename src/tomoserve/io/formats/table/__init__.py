"""CSV and other text: a sinogram, an image, or a list of angles."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.names import names_angles, names_vectors, words
from tomoserve.io.errors import reading
from tomoserve.io.formats.table.cells import NoTable, Table, read_table
from tomoserve.io.limits import size_text
from tomoserve.io.text import encoding_of
from tomoserve.io.upload.files import File, Upload

# A table this narrow that has a column of angles is a log of the scan, not its projections.
_WIDEST_LOG = 12
# More columns than this that are headed as angles are the views themselves.
_MOST_ANGLE_COLUMNS = 3
_TURN = re.compile(r"rotation|^rot$", re.IGNORECASE)
_COUNTERS = {"index", "idx", "id", "no", "nr", "num", "number", "step"}
_OTHER_TEXT = re.compile(r"\s*([<{$]|# vtk|c[\w.]+\n\w+\n|\([dl]p0\n)")


def recognises(file: File) -> bool:
    head = file.head.decode(encoding_of(file.head), "ignore").rstrip("\x1a")
    printable = len(head) > len(file.head) // 5 and not re.search(r"[\0-\x08\x0e-\x1f]", head)
    return printable and not _OTHER_TEXT.match(head)


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    """Text that is no table, such as a licence or a log, is passed over if there is other data."""
    found: list[Candidate] = []
    faults: list[InputError] = []
    room = upload.limits.max_text_bytes
    for file in sorted(files, key=lambda file: (file.suffix != ".csv", file.size)):
        try:
            if file.size > room:
                limit = size_text(upload.limits.max_text_bytes)
                raise LimitError(
                    f"{file.name} is over the limit of {limit} of text. Save it as .npy."
                )
            room -= file.size
            with reading(file.name):
                found += _arrays(file, read_table(file))
        except InputError as fault:
            name = file.name.rpartition("/")[2]
            meant = (names_angles(name) or names_vectors(name)) and not isinstance(fault, NoTable)
            if meant or (names_vectors(name) and file.suffix == ".csv" and file.size):
                raise
            faults.append(fault)
    tables = [fault for fault in faults if not isinstance(fault, NoTable)]
    if (
        faults
        and len(files) == len(upload.files)
        and not any(one.long_axes > 1 for one in found)
        and (tables or not found)
    ):
        raise (tables or faults)[0]
    return found


def _counts(values: np.ndarray) -> bool:
    """Whether `values` only number their rows or columns."""
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_scale(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a wide table's first row or column goes in even steps, unlike the data beside it."""

    def even(values: np.ndarray) -> bool:
        steps = np.diff(values)
        return bool(np.abs(steps - steps.mean()).max() < 0.02 * abs(steps.mean()))

    with np.errstate(all="ignore"):
        return len(first) > _WIDEST_LOG and even(first) and not even(second)


def _angle_columns(table: Table) -> list[int]:
    """The columns headed as angles. One that only counts them, or stands still, comes last."""
    marked = [
        at for at, title in enumerate(table.titles) if names_angles(title) or _TURN.search(title)
    ]
    columns = table.values.T
    return sorted(
        marked,
        key=lambda at: (
            bool((columns[at] == columns[at, 0]).all()),
            bool(_COUNTERS & {*words(table.titles[at])}),
            not names_angles(table.titles[at]),
        ),
    )


def _labels(titles: list[str]) -> list[int]:
    """The few columns of a wide table, such as a time, whose heading is unlike its pixels'."""
    kinds = [re.sub(r"[-+.,\d\s]", "", title) for title in titles]
    usual, count = Counter(kinds).most_common(1)[0]
    return [at for at, kind in enumerate(kinds) if kind != usual and count > 0.7 * len(kinds)]


def _arrays(file: File, table: Table) -> list[Candidate]:
    values, titles = table.values, table.titles
    notes: tuple[str, ...] = ()
    titled = len(titles) == values.shape[1]
    marked = _angle_columns(table) if titled else []

    def angles(column: int) -> Candidate:
        units = titles[column] if titled else " ".join(titles)
        return Candidate(
            file=file.name, stack=values[:, column], format="csv", units=f"angles {units}"
        )

    if marked and values.shape[1] <= _WIDEST_LOG:
        return [angles(marked[0])]
    if 1 in values.shape:
        return [
            Candidate(file=file.name, stack=values.ravel(), format="csv", units=" ".join(titles))
        ]
    # A heading of column numbers, as pandas writes, looks like a row of data.
    blank, top = np.isnan(values[0, 0]), values[0]
    numbered = _counts(top) or (blank and (_counts(top[1:]) or top[1:].tolist() == [0]))
    if (numbered and not _counts(values[1])) or _is_scale(top[1:], values[1, 1:]):
        values, notes = values[1:], (f"The first row of {file.name} only numbers the columns.",)
    first = values[:, 0]
    wide = values.shape[1] > _WIDEST_LOG
    marked = marked if len(marked) <= _MOST_ANGLE_COLUMNS else []
    for place, at, inner in (("first", 0, 1), ("last", -1, -2)) if wide else ():
        if not marked and not _counts(values[:, at]) and _is_scale(values[:, at], values[:, inner]):
            marked = [at % values.shape[1]]
            notes += (
                f"The {place} column of {file.name} goes in even steps, and was read as angles.",
            )
    if marked:
        labels = {*_labels(titles), *marked} if titled else {*marked}
        labels |= {0} if _counts(first) and not _counts(values[:, 1]) else set()
        if others := sorted(labels - {marked[0]}):
            listed = ", ".join(str(at + 1) for at in others[:_WIDEST_LOG])
            notes += (
                f"In {file.name}, these columns hold no pixels, and were left out: {listed}.",
            )
        pixels = np.delete(values, sorted(labels), axis=1)
        rest = Candidate(file=file.name, key="sinogram", stack=pixels, format="csv", notes=notes)
        return [replace(rest, kind="scan"), angles(marked[0])]
    if _counts(first) and (values.shape[1] == 2 or not _counts(values[:, 1])):
        values = values[:, 1:]
        notes += (f"The first column of {file.name} only numbers the rows.",)
    stack = values.ravel() if values.shape[1] == 1 else values
    units = " ".join(titles) if values.shape[1] == 1 else ""
    return [Candidate(file=file.name, stack=stack, format="csv", units=units, notes=notes)]
