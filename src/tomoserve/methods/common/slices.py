"""Reading the slices of an input volume."""

import numpy as np

from tomoserve.data import Volume

AIR_HU = -1000.0


def read_slices(volume: Volume, start: int, stop: int) -> np.ndarray:
    """Slices `start` to `stop`, as `with_air` gives them."""
    return with_air(volume.voxels[start:stop], volume)


def with_air(stored: np.ndarray, volume: Volume) -> np.ndarray:
    """Voxels of `volume` as a new float32 array, with air for padding and what is not finite."""
    slices = np.array(stored, dtype=np.float32, order="C")
    slices[~scanned(slices, volume)] = AIR_HU if volume.unit == "HU" else 0
    return slices


def scanned(values: np.ndarray, volume: Volume) -> np.ndarray:
    """Which of these voxels of `volume` are finite, and not its padding."""
    return np.isfinite(values) & (values != (np.nan if volume.padding is None else volume.padding))


def spread(length: int, count: int) -> list[int]:
    """At most `count` indices below `length`, each in the middle of an equal share."""
    count = min(count, length)
    return [(2 * k + 1) * length // (2 * count) for k in range(count)]
