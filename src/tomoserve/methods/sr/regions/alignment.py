"""Putting a region in register with the whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.methods.sr.inputs import Render
from tomoserve.methods.sr.regions.registration import SEARCH, Match, match
from tomoserve.methods.sr.regions.sites import CoarseGrid, Site
from tomoserve.runtime.contract import Monitor

_ROUNDS = 3
_SETTLED_FINE_VOXELS = 0.1
_TRUSTED_CORRELATION = 0.8
# Coarse voxels. From here on, a network learns to blur more than it learns to sharpen.
_MOST_DISTORTION = 0.25
# Unequal blur alone can make the gain seem this far from 1.
_GAIN_TOLERANCE = 0.15


@dataclass(frozen=True)
class Aligned:
    """A region's `fine` voxels, which begin at the whole's voxel `start`."""

    fine: np.ndarray
    start: np.ndarray
    findings: dict[str, Any]
    registered: "Aligned | None" = None
    """The same region in its true place, where the job has turned registration off."""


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
    tried: list[tuple[Aligned, np.ndarray]] = []
    for done in range(1, _ROUNDS + 1):
        fine, start = render(site, factor), site.box(frame)[0]
        monitor.progress("registering", done, _ROUNDS)
        found = match(whole, start, fine, factor)
        _check_resemblance(found, site)
        findings = {
            "centre_mm": site.centre_mm.tolist(),
            "shift_mm": (site.centre_mm - stated.centre_mm).tolist(),
            "correlation": found.correlation,
            "distortion": found.distortion,
            "gain": found.gain,
            "start": start.tolist(),
            "shape": list(fine.shape),
        }
        if not (register or tried):
            tried.append((Aligned(fine.copy(), start, findings), found.shift))
        if np.abs(found.shift).max() * factor < _SETTLED_FINE_VOXELS:
            break
        site = site.moved(frame.offset_mm(found.shift))
    _check_distortion(found, site)
    _match_levels(fine, found, site.number, monitor if register else Monitor())
    placed = Aligned(fine, start, findings)
    if register:
        return placed
    ((as_stated, shift),) = tried
    if (off := np.abs(shift).max() * factor) > 0.5:
        monitor.warn(
            f"Region {site.number} lies {off:.1f} fine voxels from its stated place, and the "
            "result will be shifted and blurred by that. Set method.registration to true."
        )
    return replace(as_stated, registered=placed)


def _check_resemblance(found: Match, site: Site) -> None:
    if found.correlation < _TRUSTED_CORRELATION or found.gain <= 0:
        raise InputError(
            f"Region {site.number} does not resemble the whole within {SEARCH} voxels of its "
            f"stated place (correlation {found.correlation:.2f}), and a network trained on it "
            f"would be worse than cubic upsampling. Check {site.field}.centre_mm, and that both "
            "scans count their angles from the same start.",
            f"{site.field}.centre_mm",
        )


def _check_distortion(found: Match, site: Site) -> None:
    if found.distortion > _MOST_DISTORTION:
        raise InputError(
            f"Region {site.number} is turned or stretched against the whole, by at least "
            f"{found.distortion:.1f} voxels of the whole, and a network trained on it would be "
            "worse than cubic upsampling. Check that both scans count their angles from the same "
            "start, and their distances or voxel sizes.",
            site.field,
        )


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
