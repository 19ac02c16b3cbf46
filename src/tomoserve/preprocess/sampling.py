"""Small samples of a scan, from which its settings are decided."""

from typing import Literal

import numpy as np

from tomoserve.data import Scan


def spread(length: int, most: int) -> slice:
    """At most `most` evenly spaced indices, centred within `length`."""
    step = -(-length // most)
    return slice((length - 1) % step // 2, length, step)


def sample(scan: Scan) -> np.ndarray:
    """Readings less the dark level, `[view, row, column]`, at a few views and rows."""
    views, rows, _ = scan.projections.shape
    chosen = spread(rows, 7)
    with np.errstate(all="ignore"):
        values = np.asarray(scan.projections[spread(views, 24 if rows > 3 else 64), chosen], float)
        if scan.darks is not None:
            dark = scan.darks[spread(scan.darks.shape[0], 8), chosen]
            values = values - np.mean(dark, axis=0, dtype=float)
    return values


def median(values: np.ndarray) -> np.ndarray:
    """Along the first axis. For a few finite values, sorting is far quicker than `np.median`."""
    ranked = np.sort(values, axis=0)
    return (ranked[(len(ranked) - 1) // 2] + ranked[len(ranked) // 2]) / 2


def robust_deviation(values: np.ndarray, axis: Literal[0] | None = None) -> np.ndarray:
    """The standard deviation of normal values, from their median absolute deviation."""
    values = np.ravel(values) if axis is None else values
    return 1.4826 * median(np.abs(values - median(values)))


def runs(mask: np.ndarray) -> list[tuple[int, int]]:
    """Start and stop of each run of True in a vector."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
