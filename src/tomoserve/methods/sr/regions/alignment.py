"""Putting a region in register with the whole."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.methods.sr.inputs import Render
from tomoserve.methods.sr.regions.registration import SEARCH, Match, match
from tomoserve.methods.sr.regions.sites import CoarseGrid, Site
from tomoserve.runtime.contract import Monitor

_ROUNDS = 3
_SETTLED_FINE_VOXELS = 0.1
_TRUSTED_CORRELATION = 0.8
# Unequal blur alone can make the gain seem this far from 1.
_GAIN_TOLERANCE = 0.15


@dataclass(frozen=True)
class Aligned:
    """A region's `fine` voxels, which begin at the whole's voxel `start`."""

    fine: np.ndarray
    start: np.ndarray
    findings: dict[str, Any]


def align(
    whole: Stack,
    frame: CoarseGrid,
    stated: Site,
    render: Render,
    factor: int,
    register: bool,
    monitor: Monitor,
) -> Aligned:
    """The region, made anew at each better place: a scan's is then never interpolated."""
    site = stated
    for remaining in reversed(range(_ROUNDS)):
        fine, start = render(site, factor), site.box(frame)[0]
        monitor.progress("registering", _ROUNDS - remaining, _ROUNDS)
        found = match(whole, start, fine, factor)
        trusted = found.correlation >= _TRUSTED_CORRELATION and found.gain > 0
        settled = np.abs(found.shift).max() * factor < _SETTLED_FINE_VOXELS
        if settled or not (register and trusted and remaining):
            break
        site = site.moved(frame.offset_mm(found.shift))
    if not trusted:
        monitor.warn(
            f"Region {site.number} does not resemble the whole within {SEARCH} voxels of its "
            f"stated place (correlation {found.correlation:.2f}), so the network may learn "
            f"nothing from it. Check {site.field}.centre_mm, and that both scans count their "
            "angles from the same start."
        )
    elif register:
        _match_levels(fine, found, site.number, monitor)
    elif (off := np.abs(found.shift).max() * factor) > 0.5:
        monitor.warn(
            f"Region {site.number} lies {off:.1f} fine voxels from its stated place, and the "
            "result will be shifted and blurred by that. Set method.registration to true."
        )
    findings = {
        "centre_mm": site.centre_mm.tolist(),
        "shift_mm": (site.centre_mm - stated.centre_mm).tolist(),
        "correlation": found.correlation,
        "gain": found.gain,
        "start": start.tolist(),
        "shape": list(fine.shape),
    }
    return Aligned(fine, start, findings)


def _match_levels(fine: np.ndarray, found: Match, number: int, monitor: Monitor) -> None:
    """Give `fine` the whole's grey levels, or the network would learn to change them."""
    fine -= np.float32(found.region_level)
    if abs(found.gain - 1) > _GAIN_TOLERANCE:
        fine /= np.float32(found.gain)
        monitor.warn(
            f"Region {number} has {found.gain:.3g} times the contrast of the whole, and was "
            "scaled to match. Check that both have the same unit and beam energy."
        )
    fine += np.float32(found.whole_level)
