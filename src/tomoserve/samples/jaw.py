"""A jaw with three fillings, as a scanner that ignores beam hardening would show it."""

import numpy as np

from tomoserve.geometry import ParallelBeam
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.samples.chest import WATER_PER_MM

SPACING_MM = (2.0, 0.7, 0.7)
_SIDE, _VIEWS, _PHOTONS = 256, 480, 400_000
_FILLED_TEETH = (1, 4, 12)


def _parts() -> tuple[Phantom, Phantom]:
    """Tissue, and the fillings, which miss the first of three slices."""
    hu = WATER_PER_MM / 1000
    tissue = [
        ellipse(920 * hu, (84, 70)),
        ellipse(125 * hu, (78, 63)),
        ellipse(45 * hu, (22, 17), (28, 0)),
        ellipse(110 * hu, (5, 5), (24, 5)),
        ellipse(-1045 * hu, (6, 11), (-12, 0)),
        ellipse(900 * hu, (11, 15), (-36, 0)),
        ellipse(-550 * hu, (8, 12), (-36, 0)),
        *(ellipse(1000 * hu, (16, 4), (-6, 46 * side), 12 * side) for side in (-1, 1)),
    ]
    fillings = []
    for number, angle in enumerate(np.radians(np.linspace(-4, 184, 14))):
        y, x, radius = 12 + 54 * np.sin(angle), 33 * np.cos(angle), 3.2 + 1.8 * abs(np.cos(angle))
        tissue += [ellipse(1700 * hu, (radius,) * 2, (y, x)), ellipse(-900 * hu, (1, 1), (y, x))]
        if number in _FILLED_TEETH:
            fillings.append(Ellipsoid(0.9, (2.6, 0.7 * radius, 0.6 * radius), (1.0, y, x)))
    return Phantom(tissue), Phantom(fillings)


def streaked_jaw_hu() -> np.ndarray:
    """Three slices, clipped to a scanner's 12 bits."""
    angles_deg = np.arange(_VIEWS) * (180 / _VIEWS)
    geometry = ParallelBeam(
        angles_deg=angles_deg, rows=3, columns=_SIDE, pixel_mm=SPACING_MM[1], row_mm=SPACING_MM[0]
    )
    tissue, metal = (part.project(geometry, 2) for part in _parts())
    # A hardened beam is attenuated less by each further millimetre of metal.
    expected = _PHOTONS * np.exp(-tissue - 3 * np.log1p(metal / 3))
    counts = np.maximum(np.random.default_rng(0).poisson(expected), 1)
    image = _scanner_image(np.log(_PHOTONS / counts), np.radians(angles_deg)) / SPACING_MM[1]
    return np.clip(1000 * (image / WATER_PER_MM - 1), -1024, 3071)


def _scanner_image(projections: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """A plain filtered backprojection in 1/pixel, since the API may not load our kernels."""
    length = 4 * _SIDE
    distance = np.minimum(np.arange(length), length - np.arange(length))
    ramp = np.fft.rfft(2 / (np.pi**2 * (1 - 4 * distance**2)))  # Shepp and Logan's kernel
    soft = ramp * np.cos(np.pi * np.fft.rfftfreq(length))
    filtered = np.fft.irfft(np.fft.rfft(projections, length) * soft).astype(np.float32)
    x = np.arange(_SIDE, dtype=np.float32) - (_SIDE - 1) / 2
    image = np.zeros((projections.shape[1], _SIDE, _SIDE), np.float32)
    for angle, rows in zip(angles_rad.astype(np.float32), filtered, strict=True):
        u = x * np.cos(angle) - x[:, None] * np.sin(angle) - x[0]
        below = np.floor(u)
        left = below.astype(int)  # negative ones wrap to the padding, as they should
        image += rows.take(left, 1) + np.diff(rows, append=rows[:, :1]).take(left, 1) * (u - below)
    return image * np.pi / len(angles_rad)
