"""What blocks of views agree on, and what the other side of the axis shows."""

import numpy as np

from tomoserve.preprocess.signal import kernels

# Columns by which a feature and its mirror image may miss each other.
MIRROR_SLACK = 2


def consensus(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `[block, column]`, the mean of the middle half, and the standard deviation."""
    ranked, quarter = kernels.rank(values), len(values) // 4
    spread = (ranked[-quarter - 1] + ranked[-quarter] - ranked[quarter] - ranked[quarter - 1]) / 2.7
    return ranked[quarter:-quarter].mean(axis=0), spread


def agreed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `[block, column]`, the mean of the middle half, and its standard error.

    What changes from block to block averages out. What changes slowly, as an edge that lingers in
    a column does, does not.
    """
    middle, spread = consensus(values)
    fast = kernels.rank(np.abs(np.diff(values, axis=0)))[(len(values) - 1) // 2] / 0.95
    slow = np.maximum(spread**2 - 2 * np.maximum(fast, kernels.running_median(fast)) ** 2, 0)
    return middle, np.sqrt(spread**2 * (1.3 / len(values)) + slow / 4)


def widen(values: np.ndarray, by: int) -> np.ndarray:
    """The greatest value within `by` columns."""
    greatest = values.copy()
    for shift in range(1, by + 1):
        np.maximum(greatest[shift:], values[:-shift], out=greatest[shift:])
        np.maximum(greatest[:-shift], values[shift:], out=greatest[:-shift])
    return greatest


def shifted(values: np.ndarray, by: int) -> np.ndarray:
    """The value `by` columns on; zero off the detector."""
    out = np.zeros_like(values)
    if by > 0:
        out[:-by] = values[by:]
    else:
        out[-by:] = values[:by]
    return out


def opposite(values: np.ndarray, axis_column: float, beyond: float) -> np.ndarray:
    """The greatest value near each column's mirror image; `beyond` off the detector."""
    twice, there = round(2 * axis_column), np.full_like(values, beyond)
    first, last = max(0, twice - len(values) + 1), min(len(values), twice + 1)
    if first < last:
        there[first:last] = widen(values, MIRROR_SLACK)[first:last][::-1]
    return there


def echo(values: np.ndarray, axis_column: float, sign: int = 1) -> np.ndarray:
    """How much of each value, times `sign`, shows at its mirror image; NaN off the detector."""
    return np.where(
        sign * values > 0,
        opposite(values, axis_column, np.nan),
        opposite(-values, axis_column, np.nan),
    )
