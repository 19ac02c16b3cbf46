"""The compiled passes over every reading, from cpu_kernels/readings.

A `sinogram` is float32 `[view, column]`. It may be one row of a stack, and is changed in place.
"""

from collections.abc import Sequence
from importlib import import_module

import numpy as np

_readings = import_module("tomoserve._readings")
_NONE = np.empty(0, np.float32)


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
    native = readings.dtype in (np.uint16, np.float32) and readings.flags.aligned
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


def subtract(
    sinogram: np.ndarray, threads: int, *, columns: np.ndarray = _NONE, views: np.ndarray = _NONE
) -> None:
    """Take a value from each column, or from each view."""
    _readings.subtract(sinogram, np.float32(columns), np.float32(views), threads)


def polynomial(sinogram: np.ndarray, terms: Sequence[float], threads: int) -> None:
    """`p` becomes `terms[0] p + terms[1] p² + ...`. Below zero only the first term counts."""
    _readings.polynomial(sinogram, np.array(terms, np.float32), threads)


def remove_dips(
    sinogram: np.ndarray, reach: int, deviations: float, least: float, ceiling: float, threads: int
) -> int:
    """Replace narrow dips of one view that go below `ceiling`, and count them.

    A dip is deeper than `least`, and than so many `deviations` of the readings around it.
    """
    return int(_readings.remove_zingers(sinogram, reach, deviations, least, ceiling, threads))


def summarise(sinogram: np.ndarray, blocks: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """`[block, column]` for equal runs of views: the mean, and the noise from view to view."""
    out = np.empty((2, blocks, sinogram.shape[1]), np.float32)
    _readings.summarise(sinogram, out, threads)
    # The mean absolute second difference of normal values is 1.95 standard deviations.
    return out[0], out[1] / np.float32(1.95)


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
