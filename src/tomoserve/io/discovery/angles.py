"""Lists of angles, and their unit."""

import re

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.discovery.candidates import Candidate

MAX_ANGLES = 1_000_000
_RADIANS = re.compile(r"(?<![a-z])rad(ian)?s?(?![a-z])")


def degrees(found: Candidate) -> list[float]:
    """The angles in degrees. They are radians where their unit, or else their name, says so."""
    if max(found.stack.shape, default=1) > MAX_ANGLES:
        raise LimitError(f"{found.name} holds more than the limit of {MAX_ANGLES} angles.")
    with np.errstate(all="ignore"):
        values = np.asarray(found.stack[...], np.float64).ravel()
    if len(wrong := np.flatnonzero(~(np.abs(values) <= 1e9))):
        raise InputError(f"Angle {wrong[0] + 1} in {found.name} is missing or not a finite number.")
    units = found.units.lower()
    stem = found.name.rpartition("/")[2].lower()
    if "mrad" in units or "millirad" in units:
        values = np.rad2deg(values / 1000)
    elif _RADIANS.search(units) or ("deg" not in units and _RADIANS.search(stem)):
        values = np.rad2deg(values)
    return values.tolist()
