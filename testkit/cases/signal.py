"""Detector readings with the troubles of real scans, made from clean line integrals.

`measure(integrals, random, "zingers", "drift")` gives a `Scan` of counts and flats. The strength of
each trouble is drawn from `random`, over the range that instruments show.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tomoserve.data import Scan

FULL_SCALE = 65535
_FLATS = 10


@dataclass
class Exposure:
    """Expected counts `[view, row, column]` of the projections and of the flats."""

    views: np.ndarray
    flats: np.ndarray
    photons: float
    hits: float = 0.0
    """The share of readings that are zingers."""
    ceiling: float | None = None


def _zingers(exposure: Exposure, random: np.random.Generator) -> None:
    exposure.hits = 10 ** random.uniform(-3.7, -2.5)


def _drift(exposure: Exposure, random: np.random.Generator) -> None:
    """The beam fades by 10 to 40%, with flats before and after."""
    end = random.uniform(0.6, 0.9)
    exposure.views *= np.geomspace(1, end, len(exposure.views))[:, None, None]
    exposure.flats[_FLATS // 2 :] *= end


def _flicker(exposure: Exposure, random: np.random.Generator) -> None:
    """Each view has a beam of its own."""
    exposure.views *= np.exp(
        random.normal(0, random.uniform(0.02, 0.08), (len(exposure.views), 1, 1))
    )


def _flat_exposure(exposure: Exposure, random: np.random.Generator) -> None:
    exposure.flats *= random.choice([0.25, 0.5, 0.8, 1.25, 2.0])


def _saturation(exposure: Exposure, random: np.random.Generator) -> None:
    exposure.ceiling = round(exposure.photons * random.uniform(0.7, 0.92))


def _columns(shape: tuple[int, ...], random: np.random.Generator, count: int) -> np.ndarray:
    return random.choice(np.arange(shape[2] // 8, shape[2] * 7 // 8), count, replace=False)


def _sharp_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Single pixels whose gain changed by 2 to 10% after the flats."""
    for column in _columns(exposure.views.shape, random, max(3, exposure.views.shape[2] // 40)):
        exposure.views[..., column] *= 1 + random.choice([-1, 1]) * random.uniform(0.02, 0.1)


def _faint_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Every pixel's gain is off by a few parts in a thousand."""
    exposure.views *= 1 + random.normal(0, random.uniform(0.002, 0.008), exposure.views.shape[1:])


def _bands(exposure: Exposure, random: np.random.Generator, blur: float) -> None:
    shape = exposure.views.shape
    gain, widest = np.zeros(shape[2]), max(6, shape[2] // 16)
    for column in _columns(shape, random, 3):
        width = random.integers(max(4, widest // 3), widest + 1)
        band = np.abs(np.arange(shape[2]) - column + 0.25) < width / 2
        size = random.choice([-1, 1]) * random.uniform(0.015, 0.06)
        gain += size * ndimage.gaussian_filter1d(band.astype(float), max(blur * width, 0.1))
    exposure.views *= 1 + gain


def _wide_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Bands up to a sixteenth of the detector wide, as from a module with another gain."""
    _bands(exposure, random, 0)


def _blurred_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Bands with soft edges, as from dust on the scintillator."""
    _bands(exposure, random, 0.2)


def _partial_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Pixels with a response that is not linear, so that they err only at some intensities."""
    for column in _columns(exposure.views.shape, random, max(3, exposure.views.shape[2] // 60)):
        passed = exposure.views[..., column] / exposure.photons
        power = 1 + random.choice([-1, 1]) * random.uniform(0.03, 0.12)
        exposure.views[..., column] = exposure.photons * passed**power


def _passing_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Pixels whose gain is wrong during a part of the scan."""
    views = len(exposure.views)
    for column in _columns(exposure.views.shape, random, max(3, exposure.views.shape[2] // 60)):
        length = round(views * random.uniform(0.25, 0.6))
        first = random.integers(views - length + 1)
        gain = 1 + random.choice([-1, 1]) * random.uniform(0.03, 0.1)
        exposure.views[first : first + length, :, column] *= gain


def _dead_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """One to three pixels side by side that do not follow the beam."""
    for column in _columns(exposure.views.shape, random, 3):
        level = exposure.photons * random.uniform(0.1, 0.9)
        exposure.views[..., column : column + random.integers(1, 4)] = level


def _fluctuating_stripes(exposure: Exposure, random: np.random.Generator) -> None:
    """Pixels whose gain jumps from view to view."""
    views, rows, _ = shape = exposure.views.shape
    for column in _columns(shape, random, 3):
        jumps = random.normal(0, random.uniform(0.08, 0.25), (views, rows))
        exposure.views[..., column] *= np.exp(jumps)


Trouble = Callable[[Exposure, np.random.Generator], None]
STRIPES: dict[str, Trouble] = {
    "sharp_stripes": _sharp_stripes,
    "faint_stripes": _faint_stripes,
    "wide_stripes": _wide_stripes,
    "blurred_stripes": _blurred_stripes,
    "partial_stripes": _partial_stripes,
    "passing_stripes": _passing_stripes,
    "dead_stripes": _dead_stripes,
    "fluctuating_stripes": _fluctuating_stripes,
}
TROUBLES: dict[str, Trouble] = {
    "zingers": _zingers,
    "drift": _drift,
    "flicker": _flicker,
    "flat_exposure": _flat_exposure,
    "saturation": _saturation,
    **STRIPES,
}
WARNINGS = {"saturation": "saturat", "drift": "flux", "flicker": "flux", "flat_exposure": "flux"}
"""For a trouble that cannot always be corrected, a pattern that a warning of its cause matches."""


def measure(
    integrals: np.ndarray, random: np.random.Generator, *troubles: str, photons: float = 20000.0
) -> Scan:
    """Counts with Poisson noise, and ten flats. With no trouble, the scan is clean."""
    views = photons * np.exp(-np.asarray(integrals, float))
    exposure = Exposure(views, np.full((_FLATS, *views.shape[1:]), float(photons)), photons)
    for name in troubles:
        TROUBLES[name](exposure, random)
    counts, flats = random.poisson(exposure.views), random.poisson(exposure.flats)
    if exposure.hits:
        for frames in (counts, flats):
            hit = random.random(frames.shape) < exposure.hits
            added = photons * random.uniform(0.3, 3, hit.sum())
            frames[hit] = np.minimum(frames[hit] + added, max(FULL_SCALE, 4 * photons))
    if exposure.ceiling:
        counts, flats = counts.clip(0, exposure.ceiling), flats.clip(0, exposure.ceiling)
    kind = np.uint16 if max(counts.max(), flats.max()) <= FULL_SCALE else np.uint32
    return Scan(projections=counts.astype(kind), flats=flats.astype(kind))
