"""The compiled passes over every reading, from cpu_kernels/readings.

A `sinogram` is float32 `[view, column]`. It may be one row of a stack, and is changed in place.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import NamedTuple

import numpy as np

_readings = import_module("tomoserve._readings")
_NONE = np.empty(0, np.float32)
BLOCKS = 24
_COMPILED = (np.uint16, np.uint32, np.int32, np.float32, np.float64)


def convert(
    readings: np.ndarray,
    dark: np.ndarray | None,
    gain: np.ndarray | None,
    out: np.ndarray,
    threads: int,
) -> np.ndarray:
    """`out = -ln((readings - dark) / gain)`, or without a `gain` a copy.

    It is +inf where a reading is not above the dark level. Returns which `[view, row]` hold a
    value that is not finite, or too large to be data.
    """
    native = readings.dtype in _COMPILED and readings.flags.aligned
    if not native or readings.strides[2] != readings.itemsize:
        with np.errstate(all="ignore"):
            readings = np.array(readings, np.float32, order="C")
    if gain is None:
        dark = gain = _NONE[None]
    else:
        dark, gain = (
            np.ascontiguousarray(np.broadcast_to(frame, out.shape[1:]), np.float32)
            for frame in (0 if dark is None else dark, gain)
        )
    unusable = np.empty(out.shape[:2], bool)
    _readings.convert(readings, dark, gain, out, unusable, threads)
    return unusable


def subtract(sinogram: np.ndarray, offsets: np.ndarray, threads: int) -> None:
    """Take its offset from each column."""
    _readings.subtract(sinogram, offsets.astype(np.float32), threads)


def polynomial(sinogram: np.ndarray, terms: Sequence[float], threads: int) -> None:
    """`p` becomes `terms[0] p + terms[1] p² + ...`. Below zero only the first term counts."""
    _readings.polynomial(sinogram, np.array(terms, np.float32), threads)


class Dips(NamedTuple):
    """Which narrow dips of one view are replaced.

    A dip goes below `ceiling`, and is deeper than `least` and than so many `deviations` of the
    readings around it. The views beside it have nothing like it within `reach` columns.
    """

    reach: int
    deviations: float
    least: float
    ceiling: float


class Blocks(NamedTuple):
    """`[block, column]` for up to 24 equal runs of views: the mean, and a reading's noise."""

    means: np.ndarray
    noise: np.ndarray


def clean(
    sinogram: np.ndarray,
    *,
    levels: np.ndarray = _NONE,
    dips: Dips | None = None,
    summarise: bool = False,
    threads: int = 1,
) -> tuple[int, Blocks]:
    """In one pass: take its level from each view, replace dips, and summarise what is left.

    Returns the number of dips, and the summary, which is empty unless asked for.
    """
    views, columns = sinogram.shape
    summary = np.empty((2, min(views, BLOCKS) * summarise, columns), np.float32)
    count = _readings.clean(sinogram, levels, dips, summary, threads)
    return count, blocks_from(summary)


def blocks_from(summary: np.ndarray) -> Blocks:
    """From each block's means, and its mean absolute second differences."""
    # That of normal values is 1.95 standard deviations.
    return Blocks(summary[0], summary[1] / np.float32(1.95))


def _along_rows(name: str, values: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(np.atleast_2d(values), np.float32)
    getattr(_readings, name)(rows, out := np.empty_like(rows))
    return out.reshape(values.shape)


def running_median(values: np.ndarray) -> np.ndarray:
    """Over 17 columns."""
    return _along_rows("running_median", values)


def narrow_detail(profiles: np.ndarray) -> np.ndarray:
    """Peaks and dips up to 8 columns wide, also where they lie on a slope."""
    return _along_rows("narrow_detail", profiles)


def rank(values: np.ndarray) -> np.ndarray:
    """`np.sort(values, axis=0)`, for up to 24 rows."""
    return _along_rows("rank", values)
