"""Sorting numbered files into series."""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from tomoserve.io.upload.files import File

# A number may be an angle, as in `view_-12.5.tif`.
_NUMBER = re.compile(r"((?:(?<![^_ ])-)?\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Series:
    """Files in order. In `name`, a star stands for the number that counts them."""

    name: str
    files: list[File]
    notes: tuple[str, ...] = ()


def series_of(files: Sequence[File]) -> list[Series]:
    """Group files of one folder whose names differ only in their numbers."""
    groups: dict[tuple[str, ...], list[tuple[File, list[str]]]] = {}
    for file in files:
        folder, base = posixpath.split(file.name)
        parts = _NUMBER.split(re.sub(r"\.[A-Za-z]+$", "", base))
        groups.setdefault((folder, *map(str.casefold, parts[::2])), []).append((file, parts))
    return [series for members in groups.values() for series in _split(members)]


def _split(members: list[tuple[File, list[str]]]) -> list[Series]:
    numbers = [tuple(map(float, parts[1::2])) for _, parts in members]
    varying = [at for at, column in enumerate(zip(*numbers, strict=True)) if len(set(column)) > 1]
    if not varying:
        return [Series(file.name, [file]) for file, _ in members]
    # `scan1_001` and `scan2_001` are two series; in `001_1200ms` the second number is no counter.
    runs: dict[float, list[tuple[File, list[str]]]] = {}
    for member, number in zip(members, numbers, strict=True):
        runs.setdefault(number[varying[0]], []).append(member)
    restarts = len({number[varying[-1]] for number in numbers}) < len(numbers)
    if len(varying) > 1 and restarts and min(map(len, runs.values())) > 1:
        return [series for run in runs.values() for series in _split(run)]
    first, parts = members[0]
    stem = "".join("*" if at % 2 and at // 2 in varying else part for at, part in enumerate(parts))
    name = (
        posixpath.join(posixpath.dirname(first.name), stem)
        + first.name[len(posixpath.join(posixpath.dirname(first.name), "".join(parts))) :]
    )
    # Where `1.1` and `1.10` would tie, the point is no decimal point, and the given order holds.
    order = list(range(len(members)))
    if len(set(numbers)) == len(numbers):
        order.sort(key=numbers.__getitem__)
    counter = [numbers[at][varying[0]] for at in order] if len(varying) == 1 else []
    return [Series(name, [members[at][0] for at in order], _gaps(name, counter))]


def _gaps(name: str, counter: list[float]) -> tuple[str, ...]:
    steps = [(before, after - before) for before, after in pairwise(counter)]
    jumps = [before for before, step in steps if step > 1]
    if not jumps or sum(step == 1 for _, step in steps) < 0.75 * len(steps):
        return ()
    return (f"The numbers of {name} jump after {jumps[0]:g}: is a file missing?",)
