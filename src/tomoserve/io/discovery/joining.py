"""One scan that was saved in several parts, as after an interruption."""

import math
import posixpath
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.data import Scan, Stack
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.stacks import take

PLUS = " + "
"""Stands between the parts' names in the read option `array`."""
_MOST_PARTS = 100


def parts_of(
    candidates: Sequence[Candidate], given: Sequence[str], lists: Sequence[Candidate]
) -> list[Candidate]:
    """The candidates in order, if they are alike and something says that they are one scan.

    They are if each was `given` by a path of its own, or if one of the `lists` has an angle for
    each of all their views.
    """
    layouts = {(one.format, one.stack.shape[1:]) for one in candidates}
    if (
        not 1 < len(candidates) <= _MOST_PARTS
        or len(layouts) > 1
        or len(candidates[0].stack.shape) != 3
    ):
        return []
    if any("volume" in (one.kind, one.likely) for one in candidates):
        return []
    names = [re.sub(r"\d+", "", one.file).casefold() for one in candidates]
    akin = any(len(set(map(part, names))) == 1 for part in (posixpath.basename, _folder))
    places = {name: at for at, name in enumerate(given)}
    owners = {_owner(one.file, places): one for one in candidates}
    if akin and len(owners) == len(candidates) and -1 not in owners:
        return [owners[at] for at in sorted(owners)]
    views = sum(one.stack.shape[0] for one in candidates)
    numbered = len(set(names)) == 1 and len({one.file for one in candidates}) == len(candidates)
    listed = any(math.prod(one.stack.shape) == views for one in lists)
    return list(candidates) if numbered and listed else []


def _folder(name: str) -> str:
    return posixpath.dirname(name) or name


def _owner(name: str, places: dict[str, int]) -> int:
    while name and name not in places:
        name = posixpath.dirname(name)
    return places.get(name, -1)


def join(parts: Sequence[Scan], names: Sequence[str]) -> Scan:
    """The views of all parts in turn, with the first part's geometry, flats and darks."""
    listing = PLUS.join(names)
    if len({part.projections.shape[1:] for part in parts}) > 1:
        raise InputError(
            f"The images of {listing} differ in size, so they are not one scan.", "array"
        )
    projections = take([part.projections for part in parts])
    geometry: dict[str, Any] = {}
    for name, value in (item for part in parts for item in part.geometry.items()):
        if name not in ("angles_deg", "vectors") and geometry.setdefault(name, value) != value:
            raise InputError(f"{listing} differ in {name}, so they are not one scan.", "array")
    if angles := _angles(parts, listing):
        geometry["angles_deg"] = angles
    if tables := [part.geometry["vectors"] for part in parts if "vectors" in part.geometry]:
        whole = len(tables[0]) == projections.shape[0]
        geometry["vectors"] = tables[0] if whole else [view for table in tables for view in table]
    note = f"{listing} were joined, in this order, as one scan of {projections.shape[0]} views."
    return replace(
        parts[0],
        projections=projections,
        geometry=geometry,
        angles_in_names=all(part.angles_in_names for part in parts),
        notes=(*dict.fromkeys(one for part in parts for one in part.notes), note),
    )


def pooled(frames: Sequence[Stack | None]) -> Stack | None:
    """The flats, or the darks, of all parts."""
    stacks = [stack for stack in frames if stack is not None]
    return take(stacks) if len(stacks) > 1 else next(iter(stacks), None)


def _angles(parts: Sequence[Scan], listing: str) -> list[float]:
    lists = [list(part.geometry.get("angles_deg", ())) for part in parts]
    counts = [part.projections.shape[0] for part in parts]
    if list(map(len, lists)) != counts:
        # Each part may have come with the list of the whole scan.
        whole = [listed for listed in lists if len(listed) == sum(counts)]
        return whole[0] if whole else [angle for listed in lists for angle in listed]
    joined = [angle for listed in lists for angle in listed]
    if len(set(np.round(joined, 3))) < max(map(len, lists)) + min(map(len, lists)) / 2:
        raise InputError(
            f"{listing} have the same angles, so they are several scans and not the parts of one. "
            "Choose one with the read option 'array'.",
            "array",
        )
    return joined
