"""Noticing readings that the detector clipped. They are lost, so all there is to do is to warn."""

import numpy as np

from tomoserve.data import Scan
from tomoserve.preprocess.sampling import spread

_LEAST_SHARE = 0.003
# Noise below this share of the highest reading is the rounding of a simulation.
_LEAST_NOISE = 5e-4


def saturation_warning(scan: Scan) -> str | None:
    """Whether noisy readings, or their flats, pile up at their highest value."""
    views, rows, columns = scan.projections.shape
    if columns < 16:
        return None
    chosen = spread(rows, 7)
    readings = np.asarray(scan.projections[spread(views, 24 if rows > 3 else 64), chosen], float)
    found = {"readings": _pile(readings)}
    if scan.flats is not None:
        flats = np.asarray(scan.flats[spread(scan.flats.shape[0], 8), chosen], float)
        top, share = _pile(flats)
        # Simulations fill in flats of one value.
        if share < 0.99 or (top >= 255 and np.log2(top + 1).is_integer()):
            found["flats' readings"] = top, share
    found = {name: pile for name, pile in found.items() if pile[1] > _LEAST_SHARE}
    if not found or not _noisy(readings):
        return None
    name, (top, share) = next(iter(found.items()))
    return (
        f"The detector is saturated: {100 * share:.2g}% of the {name} are clipped at {top:g}, so "
        "thin parts of the object will be faint or missing. Scan again with a shorter exposure."
    ).replace("1e+02%", "100%")


def _pile(values: np.ndarray) -> tuple[float, float]:
    """The highest value that three readings side by side have, and the share that have it."""
    level = (values[..., :-2] == values[..., 1:-1]) & (values[..., 1:-1] == values[..., 2:])
    top = float(np.max(values[..., 1:-1], where=level, initial=0))
    clipped = int((values == top).sum())
    # Zingers and hot pixels may lie above it. A common value is no pile if the next is as common.
    below = np.max(values, where=values < top, initial=0)
    piled = clipped > 8 * (values == below).sum() and clipped > 5 * (values > top).sum()
    if not (piled and 0 < top < np.inf):
        return top, 0.0
    return top, float((level & (values[..., 1:-1] == top)).mean())


def _noisy(readings: np.ndarray) -> bool:
    """Whether the readings are rough wherever they are not level, as no exact simulation is."""
    with np.errstate(all="ignore"):
        rough = np.abs(np.diff(readings, 4))
        moving = np.isfinite(rough) & (np.diff(readings)[..., 1:-2] != 0)
        if not moving.any():
            return False
        # The lower quartile of normal values' fourth differences is 2.7 standard deviations.
        noise = np.percentile(rough[moving], 25) / 2.7
        typical = np.percentile(rough[moving], 75) / 9.6
        return bool(
            noise > max(0.5 * typical, _LEAST_NOISE * np.median(readings[..., 2:-2][moving]))
        )
