"""Lists of angles, their unit, and whether they agree with the angles in the files' names."""

import re
from collections.abc import Sequence

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.names import words

MAX_ANGLES = 1_000_000
_UNIT = re.compile(r"\b(m ?|milli ?)?rad(?:ian)?s?\b|\b(deg)")
# How far a stage's reading may be from the angle that it was sent to.
_READING_DEG = 0.05


def degrees(found: Candidate) -> list[float]:
    """The angles in degrees. They are radians where their unit, or else their name, says so."""
    if max(found.stack.shape, default=1) > MAX_ANGLES:
        raise LimitError(f"{found.name} holds more than the limit of {MAX_ANGLES} angles.")
    with np.errstate(all="ignore"):
        values = np.asarray(found.stack[...], np.float64).ravel()
    if len(wrong := np.flatnonzero(~(np.abs(values) <= 1e9))):
        raise InputError(f"Angle {wrong[0] + 1} in {found.name} is missing or not a finite number.")
    for name in (found.units, found.name.rpartition("/")[2]):
        units = _UNIT.findall(" ".join(words(name)))
        if radians := [milli for milli, in_degrees in units if not in_degrees]:
            return np.rad2deg(values / 1000 if radians[0] else values).tolist()
        if units:
            break
    return values.tolist()


def unrounded(named: Sequence[float]) -> list[float]:
    """The angles of file names, as even steps where they are such steps but for their rounding."""
    values, counts = np.array(named), np.arange(len(named))
    line = np.polyval(np.polyfit(counts, values, 1), counts)
    rounded = (
        1e-9
        < np.abs(line - values).max()
        < min(0.55 * _resolution(values), np.ptp(line) / len(line))
    )
    return (line if rounded and np.ptp(np.diff(values)) and len(line) > 30 else values).tolist()


def reconcile(
    named: Sequence[float], listed: Sequence[float], source: str
) -> tuple[list[float], str | None]:
    """The angles to use, of those in the files' names and a list; and a warning if they differ.

    The list holds, unless it has the names' own angles in another order or for more files.
    """
    names, values = np.array(named), np.array(listed)
    tolerance = _resolution(names) + _READING_DEG
    if len(names) == len(values):
        # The two may count from another zero, or in opposite directions.
        gaps = [(values - sign * names) for sign in (1, -1)]
        apart = [np.abs((gap - gap[0] + 180) % 360 - 180) for gap in gaps]
        if (off := min(apart, key=np.max)).max() <= tolerance:
            return list(listed), None
    ordered = np.sort(values)
    nearest = ordered[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, names)]
    if np.abs(nearest - names).max() <= tolerance and len(set(nearest)) == len(set(named)):
        how = "in another order than the files" if len(names) == len(values) else "for more files"
        return nearest.tolist(), f"{source} has the angles {how}: each file has that in its name."
    if len(names) != len(values):
        return list(listed), None
    at = int(np.argmax(off > tolerance))
    return list(listed), (
        f"{source} is used, but differs from the angles in the files' names: view {at} is named "
        f"{names[at]:g} and listed as {values[at]:g}. Check that the list is this scan's."
    )


def _resolution(values: np.ndarray) -> float:
    """The last decimal place that the values have."""
    steps = (10.0**-places for places in range(6))
    return next((s for s in steps if np.abs(values / s - np.round(values / s)).max() < 1e-6), 0.0)
