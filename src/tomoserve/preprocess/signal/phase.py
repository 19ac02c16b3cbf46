"""Paganin's single-distance phase retrieval (J. Microsc. 206, 33, 2002)."""

import numpy as np

from tomoserve.geometry import Geometry

_WAVELENGTH_MM_KEV = 1.23984198e-6
_LEAST_TRANSMISSION = 1e-7


def paganin(
    projection: np.ndarray,
    geometry: Geometry,
    *,
    delta_beta: float,
    energy_kev: float,
    distance_mm: float,
) -> np.ndarray:
    """The line integrals `[row, column]` that would be measured directly behind the object.

    The transmission is divided by `1 + π λ z (δ/β) f²`, with lengths scaled to the object: by
    Fresnel's scaling theorem, a point source shortens the distance as it does the pixels.
    """
    from scipy import fft

    scale = geometry.magnification
    row_mm = geometry.row_mm if geometry.independent_slices else geometry.row_mm / scale
    # The cosine transform mirrors the image at its borders, so one edge does not leak to the other.
    down, across = (
        np.float32(np.arange(size) / (2 * size * pixel_mm)) ** 2
        for size, pixel_mm in zip(
            projection.shape, (row_mm, geometry.pixel_mm / scale), strict=True
        )
    )
    blur = np.pi * _WAVELENGTH_MM_KEV / energy_kev * distance_mm / scale * delta_beta
    spectrum = fft.dctn(np.exp(-projection.clip(-30, 60)), overwrite_x=True)
    spectrum /= 1 + np.float32(blur) * np.add.outer(down, across)
    return -np.log(np.maximum(fft.idctn(spectrum, overwrite_x=True), _LEAST_TRANSMISSION))
