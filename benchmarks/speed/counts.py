"""A raw scan as a beamline saves it."""

from pathlib import Path

import h5py
import numpy as np

OPEN_BEAM, DARK, FRAMES = 20_000, 100, 20
# Rows of a longer scan repeat after so many, since drawing the noise takes longer than the job.
_DISTINCT_ROWS = 16


def write_counts(path: Path, sinogram: np.ndarray, rows: int) -> None:
    """A Data Exchange file of 16-bit counts over a half turn, with `sinogram` in every row.

    It has photon noise, flats and darks, zingers, and pixels whose gain has since drifted.
    """
    rng, (views, columns) = np.random.default_rng(0), sinogram.shape
    shape, repeated = (min(rows, _DISTINCT_ROWS), columns), np.arange(rows) % _DISTINCT_ROWS
    beam = OPEN_BEAM * rng.normal(1, 0.03, shape)
    drifted = beam * (1 + rng.normal(0, 0.02, shape) * (rng.random(shape) < 0.02))

    def frame(mean: np.ndarray) -> np.ndarray:
        counts = DARK + mean + np.sqrt(mean + 4) * rng.standard_normal(shape, np.float32)
        counts[rng.random(shape, np.float32) < 1e-5] = 60_000
        return counts.round().astype(np.uint16)[repeated]

    with h5py.File(path, "w") as file:
        file["exchange/theta"] = np.arange(views) * 180 / views
        file["exchange/data_white"] = [frame(beam) for _ in range(FRAMES)]
        file["exchange/data_dark"] = [frame(0 * beam) for _ in range(FRAMES)]
        data = file.create_dataset("exchange/data", (views, rows, columns), np.uint16)
        for view, integrals in enumerate(sinogram):
            data[view] = frame(drifted * np.exp(-integrals))
