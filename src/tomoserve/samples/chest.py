"""A chest made of ellipsoids, about 340 mm wide. The front is up."""

import numpy as np

from tomoserve.geometry import Grid
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse

WATER_PER_MM = 0.02
FIELD_MM = 384.0
_LUNG_RADII_MM = np.array([105.0, 62.0, 46.0])


def chest() -> Phantom:
    """Fat, muscle, lungs with vessels and a nodule, heart, aorta, spine, sternum and ribs."""
    hu = WATER_PER_MM / 1000
    parts = [
        ellipse(900 * hu, (118, 170)),
        ellipse(145 * hu, (107, 158)),
        Ellipsoid(120 * hu, (55, 36, 27), (0, 28, 0), 15),
        ellipse(170 * hu, (12, 12), (-26, 10)),
        ellipse(800 * hu, (17, 19), (-62, 0)),
        ellipse(-560 * hu, (14, 16), (-62, 0)),
        ellipse(600 * hu, (9, 3.5), (-93, 0)),
        ellipse(550 * hu, (6, 15), (92, 0)),
    ]
    for angle in np.radians([-66, -42, -17, 9, 35, 60]):
        y, x = 92 * np.sin(angle), 142 * np.cos(angle)
        tangent = np.degrees(np.arctan2(92 * np.cos(angle), -142 * np.sin(angle)))
        parts += [ellipse(750 * hu, (4, 10), (y, s * x), s * tangent) for s in (-1, 1)]
    random = np.random.default_rng(0)
    for side in (-1, 1):
        parts.append(Ellipsoid(-880 * hu, tuple(_LUNG_RADII_MM), (0, 0, 79 * side)))
        # On a sunflower's spiral, so that no two vessels overlap.
        for number in range(14):
            reach, turn = 0.78 * np.sqrt((number + 0.5) / 14), side + 2.4 * number
            y, x = _LUNG_RADII_MM[1:] * reach * (np.sin(turn), np.cos(turn))
            length = 0.85 * _LUNG_RADII_MM[0] * np.sqrt(1 - reach**2)
            width = 6.0 if (side, number) == (-1, 4) else random.uniform(1.2, 3.0)
            radii = (width if width > 5 else length, width, width)
            parts.append(Ellipsoid(870 * hu, radii, (0, y, x + 79 * side)))
    return Phantom(parts)


def chest_hu(grid: Grid) -> np.ndarray:
    """The chest on `grid`, in HU."""
    return chest().sample(grid, 2) * np.float32(1000 / WATER_PER_MM) - 1000
