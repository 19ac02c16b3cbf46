"""Sorting numbered files into series, and finding the counter and the angle in their names."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tomoserve.io.discovery.names import names_angles, words
from tomoserve.io.upload.files import File

# A number may be an angle, as in `view_-12.5.tif`, `view+012,50.tif` or `view_012p5deg.tif`.
_NUMBER = re.compile(r"((?:(?<![^_ (=\[])-|\+)?\d+(?:[.,]\d+|p\d+(?=deg))?)")
_UNIT = re.compile(r"[_ ]?(?:(deg(?:rees?)?|\u00b0)|rad(?:ians?)?)(?![a-z])", re.IGNORECASE)
# The span of decimal numbers that are taken for angles though no word says so.
_SCAN_DEG = (150, 375)
# More runs than this, each of fewer files, are the views of a few series.
_MOST_RUNS = 8


@dataclass(frozen=True)
class Series:
    """Files in order. In `name`, a star stands for each number that changes."""

    name: str
    files: list[File]
    notes: tuple[str, ...] = ()
    angles_deg: tuple[float, ...] = ()
    """Those that the files' names give."""


class _Member(NamedTuple):
    file: File
    parts: list[str]
    """Its name without the suffix: text and numbers in turn."""

    def number(self, at: int) -> float:
        return float(self.parts[2 * at + 1].replace(",", ".").replace("p", "."))


def name_pattern(name: str) -> tuple[str, ...]:
    """What the names of one series have in common: the folder, and the text around the numbers."""
    return _pattern(name, _parts(name))


def _parts(name: str) -> list[str]:
    return _NUMBER.split(re.sub(r"\.[A-Za-z]+$", "", posixpath.basename(name)))


def _pattern(name: str, parts: list[str]) -> tuple[str, ...]:
    return posixpath.dirname(name), *(text.casefold().rstrip("-") for text in parts[::2])


def series_of(files: Sequence[File]) -> list[Series]:
    """Group files of one folder whose names differ only in their numbers."""
    groups: dict[tuple[str, ...], list[_Member]] = {}
    for file in files:
        parts = _parts(file.name)
        groups.setdefault(_pattern(file.name, parts), []).append(_Member(file, parts))
    return [one for group in groups.values() for signed in _signed(group) for one in _split(signed)]


def _signed(members: list[_Member]) -> list[list[_Member]]:
    """A hyphen that only some names have before an angle is its sign. Any other parts them."""
    for at in range(len(members[0].parts) // 2):
        hyphens = [len(m.parts[2 * at]) - len(m.parts[2 * at].rstrip("-")) for m in members]
        if (least := min(hyphens)) == max(hyphens):
            continue
        before, _, after = members[0].parts[2 * at : 2 * at + 3]
        whole = all(member.parts[2 * at + 1].isdigit() for member in members)
        if whole and not _UNIT.match(after) and not _introduces_angle(before, at):
            kinds: dict[int, list[_Member]] = {}
            for member, count in zip(members, hyphens, strict=True):
                kinds.setdefault(count, []).append(member)
            return [signed for kind in kinds.values() for signed in _signed(kind)]
        for (_, parts), count in zip(members, hyphens, strict=True):
            if count > least:
                parts[2 * at] = parts[2 * at][:-1]
                parts[2 * at + 1] = "-" + parts[2 * at + 1].lstrip("+-")
    return [members]


def _introduces_angle(text: str, at: int) -> bool:
    """Whether the text before number `at` ends in a word for angles that is no earlier unit."""
    last = words(_UNIT.sub("", text, 1) if at and _UNIT.match(text) else text)[-1:]
    return bool(last) and (names_angles(last[0]) or last[0] in ("rot", "rotation"))


def _split(members: list[_Member]) -> list[Series]:
    first, parts = members[0]
    columns = [[member.number(at) for member in members] for at in range(len(parts) // 2)]
    varying = {at: np.array(column) for at, column in enumerate(columns) if len(set(column)) > 1}
    if not varying:
        return [Series(file.name, [file]) for file, _ in members]
    counter = _counter(parts, varying)
    if counter is None and (runs := _runs(members, list(varying.values()))):
        return [series for run in runs for series in _split(run)]
    stem = "".join("*" if at % 2 and at // 2 in varying else part for at, part in enumerate(parts))
    folder, base = posixpath.split(first.name)
    name = posixpath.join(folder, stem + base[len("".join(parts)) :])
    keys = list(zip(*(columns if counter is None else [columns[counter]]), strict=True))
    # Where `1.1` and `1.10` would tie, the point is no decimal point, and the given order holds.
    order = list(range(len(members)))
    if len(set(keys)) == len(keys):
        order.sort(key=keys.__getitem__)
    angles = _angles(parts, {at: values[order] for at, values in varying.items()}, counter)
    counted = next(iter(varying)) if len(varying) == 1 else counter
    notes = _gaps(name, [] if counted is None else varying[counted][order].tolist())
    return [Series(name, [members[at].file for at in order], notes, angles)]


def _counter(parts: list[str], varying: dict[int, np.ndarray]) -> int | None:
    """The number that counts the files: whole, never the same twice, and with few gaps."""
    ranks = {}
    for at, values in varying.items():
        steps = np.diff(np.sort(values))
        if (values % 1).any() or not steps.all() or _UNIT.match(parts[2 * at + 2]):
            continue
        if steps.mean() <= 2 * np.median(steps):
            named = _introduces_angle(parts[2 * at], at)
            ranks[at] = (values.min() < 0, named, round(steps.mean(), 1), values.min() > 1, at)
    return min(ranks, key=ranks.__getitem__, default=None)


def _runs(members: list[_Member], columns: list[np.ndarray]) -> list[list[_Member]]:
    """`scan1_001` and `scan2_001` are two series, and so are `001_cam1` and `001_cam2`."""
    if len(columns) < 2 or len(set(columns[-1])) == len(members):
        return []

    def by(column: np.ndarray) -> list[list[_Member]]:
        runs: dict[float, list[_Member]] = {}
        for member, number in zip(members, column, strict=True):
            runs.setdefault(number, []).append(member)
        return list(runs.values())

    if min(map(len, runs := by(columns[0]))) == 1:
        return []
    many = len(runs) > max(_MOST_RUNS, *map(len, runs), len(set(columns[-1])))
    return by(columns[-1]) if many else runs


def _angles(
    parts: list[str], varying: dict[int, np.ndarray], counter: int | None
) -> tuple[float, ...]:
    """The number that a unit or a word marks as the angle, or else the only one that can be it."""
    marked, possible = [], []
    for at, values in varying.items():
        if unit := _UNIT.match(parts[2 * at + 2]):
            marked.append(values if unit[1] else np.rad2deg(values))
            continue
        plausible = _SCAN_DEG[0] <= np.ptp(values) <= _SCAN_DEG[1] and np.abs(values).max() < 720
        counts = at == counter and values.min() in (0, 1) and np.median(np.diff(values)) == 1
        if _introduces_angle(parts[2 * at], at) and not counts and (at != counter or plausible):
            radians = {"rad", "radians"} & {*words(parts[2 * at])[-1:]}
            marked.append(np.rad2deg(values) if radians else values)
        elif plausible and ((values % 1).any() or values.min() < 0):
            possible.append(values)
    found = marked or possible
    return tuple(found[0].tolist()) if len(found) == 1 and np.abs(found[0]).max() < 1e6 else ()


def _gaps(name: str, counter: list[float]) -> tuple[str, ...]:
    steps = [(before, after - before) for before, after in pairwise(counter)]
    jumps = [before for before, step in steps if step > 1]
    if not jumps or sum(step == 1 for _, step in steps) < 0.75 * len(steps):
        return ()
    return (f"The numbers of {name} jump after {jumps[0]:g}: is a file missing?",)
