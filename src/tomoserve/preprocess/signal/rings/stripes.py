"""All the stripes of one sinogram: found, and taken out."""

from dataclasses import dataclass

import numpy as np

from tomoserve.preprocess.signal import kernels
from tomoserve.preprocess.signal.repair import interpolate_columns
from tomoserve.preprocess.signal.rings.blocks import shifted
from tomoserve.preprocess.signal.rings.faulty import faulty_columns
from tomoserve.preprocess.signal.rings.narrow import column_offsets
from tomoserve.preprocess.signal.rings.symmetry import Symmetry
from tomoserve.preprocess.signal.rings.wide import bands

# With fewer views, or less rotation, a stripe cannot be told from the object.
_LEAST_VIEWS, _LEAST_SPAN_DEG, _LEAST_COLUMNS = 12, 90.0, 34
# Stripes call for suppression if they exceed this share of the noise, and of the line integrals.
_OF_NOISE, _OF_SIGNAL = 0.3, 5e-4
# No detector gives such line integrals, and their squares overflow float32.
_LARGEST = 1e15


@dataclass(frozen=True)
class Stripes:
    """The columns to replace, and the offset to take from every other one."""

    faulty: np.ndarray
    offsets: np.ndarray
    strong: np.ndarray
    """The part of `offsets` that belongs to single stripes and bands."""
    faint: float
    """The standard deviation of the offsets that every column has."""
    count: int
    """How many stripes and bands stand out."""
    noise: float
    """The standard deviation of a typical reading."""


def turns_enough(angles_deg: np.ndarray) -> bool:
    """Whether what stays in its columns can be told from the object."""
    return len(angles_deg) >= _LEAST_VIEWS and float(np.ptp(angles_deg)) >= _LEAST_SPAN_DEG


def can_find_stripes(angles_deg: np.ndarray, columns: int) -> bool:
    """Whether a scan has enough views, rotation and columns."""
    return turns_enough(angles_deg) and columns >= _LEAST_COLUMNS


def view_order(angles_deg: np.ndarray) -> np.ndarray | None:
    """The views by their angle, where the scan jumps about as a golden-angle scan does.

    Otherwise each run of its views would show the whole object, which would then seem to stay in
    its columns.
    """
    order = np.argsort(angles_deg % 360, kind="stable")
    if len(angles_deg) < _LEAST_VIEWS:
        return None
    taken = np.median(np.abs((np.diff(angles_deg) + 180) % 360 - 180))
    return order if taken > max(20, 2 * 360 / len(angles_deg)) else None


def shows_stripes(sinogram: np.ndarray, axis_column: float, symmetry: Symmetry | None) -> bool:
    """Whether line integrals have stripes that are beyond doubt, and would be seen."""
    _, blocks = kernels.clean(sinogram, summarise=True)
    stripes = find_stripes(sinogram, blocks, axis_column, 0.75, symmetry)
    some = sinogram[:: max(1, len(sinogram) // 16)]
    least = max(_OF_NOISE * stripes.noise, _OF_SIGNAL * float(np.abs(some).max()))
    # Faint stripes are in every column, so a simulation's exact air shows that there are none.
    exact = (some[:, :2] == some[0, 0]).all() or (some[:, -2:] == some[0, -1]).all()
    faint = 0 if exact else stripes.faint
    size = max(faint, np.sqrt(np.mean(stripes.strong**2)), np.abs(stripes.strong).max() / 8)
    return bool(size > least or stripes.faulty.any())


def find_stripes(
    sinogram: np.ndarray,
    blocks: kernels.Blocks,
    axis_column: float,
    strength: float,
    symmetry: Symmetry | None,
) -> Stripes:
    """The stripes of line integrals `[view, column]`, of which `blocks` is the summary.

    With a `symmetry`, which needs the true axis, also the wide ones.
    """
    means, noise = blocks
    if np.abs(means).max() > _LARGEST:
        none = np.zeros(means.shape[1])
        return Stripes(none > 0, none, none, 0.0, 0, 0.0)
    faulty = faulty_columns(means, noise, axis_column, strength)
    interpolate_columns(means, faulty)
    narrow = column_offsets(means, axis_column, strength)
    broad, count = np.zeros(means.shape[1]), 0
    if symmetry:
        profile = symmetry.profile(sinogram, means)
        interpolate_columns(profile[None], faulty)
        # Single stripes would hide a band's shape; wider ones may be a part of it.
        there = narrow.strong != 0
        lone = there & ~shifted(there, 2) & ~shifted(there, -2)
        known = np.where(lone, narrow.strong, 0)
        broad, count = bands(means - known, profile - known, symmetry, axis_column, strength)
    if count:
        narrow = column_offsets((means - broad).astype(np.float32), axis_column, strength)
    there = narrow.strong != 0
    count += int((there & ~shifted(there, -1)).sum())
    return Stripes(
        faulty,
        narrow.values + broad,
        narrow.strong + broad,
        narrow.faint,
        count,
        float(np.median(noise[len(noise) // 2])),
    )


def suppress_rings(
    sinogram: np.ndarray,
    blocks: kernels.Blocks,
    axis_column: float,
    strength: float,
    symmetry: Symmetry | None,
    threads: int = 1,
) -> Stripes:
    """Remove the stripes from line integrals `[view, column]` in place."""
    stripes = find_stripes(sinogram, blocks, axis_column, strength, symmetry)
    interpolate_columns(sinogram, stripes.faulty)
    kernels.subtract(sinogram, stripes.offsets, threads)
    return stripes
