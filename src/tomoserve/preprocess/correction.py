"""Line integrals from readings: `p = -ln((reading - dark) / (flat - dark))`."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from tomoserve.data import Scan, Stack
from tomoserve.geometry import Geometry
from tomoserve.preprocess.calibration import Calibration
from tomoserve.preprocess.repair import blank_views, repair, suspect_rows
from tomoserve.preprocess.rings import suppress_rings
from tomoserve.threads import map_threads

# Readings are converted in this many blocks, so that they are never held whole beside the result.
_BLOCKS = 8
_SMALL_BYTES = 4 << 20
# A pixel whose flat is below this share of its row's does not respond.
_LEAST_GAIN = 0.01
# With fewer views, or less rotation, a stripe cannot be told from the object.
_LEAST_VIEWS, _LEAST_SPAN_DEG = 12, 90.0


@dataclass(frozen=True)
class Corrected:
    """Finite float32 line integrals `[view, row, column]`, which the caller may overwrite.

    `photons` is the open-beam count of each ray, broadcastable to `values`, or None where there
    are no counts. `repaired` counts what was replaced, under a plural noun for each kind.
    """

    values: np.ndarray
    photons: np.ndarray | None
    repaired: dict[str, int]


def line_integrals(
    scan: Scan, geometry: Geometry, calibration: Calibration, rows: slice = slice(None)
) -> Corrected:
    """The line integrals of some detector rows. No row's result depends on another row.

    `geometry` is that of the whole scan. Its axis tells concentric objects from rings.
    """
    return correct(scan, geometry, calibration, slice(None), rows)


def correct(
    scan: Scan, geometry: Geometry, calibration: Calibration, views: slice, rows: slice
) -> Corrected:
    """`line_integrals` of only some views."""
    dark, gain, photons = _reference(scan, calibration, rows)
    values = _convert(scan.projections, views, rows, dark, gain)
    angles = geometry.angles_deg[views]
    turning = len(angles) >= _LEAST_VIEWS and float(np.ptp(angles)) >= _LEAST_SPAN_DEG
    if turning and gain is not None:
        values[blank_views(values)] = np.inf  # as a frame of zeros, which is interpolated
    suspect = suspect_rows(values, turning)
    counted = photons if calibration.signal == "counts" else None

    def mend(row: int) -> Counter[str]:
        sinogram, repaired = values[:, row], Counter[str]()
        if suspect[row]:
            level = (
                None if counted is None else float(np.median(counted[0, row % counted.shape[1]]))
            )
            repaired += repair(sinogram, turning, level, logged=gain is not None)
        if calibration.rings and turning:
            repaired["dead columns"] += suppress_rings(sinogram, geometry.axis_column)
        return repaired

    wanted = np.flatnonzero(suspect | calibration.rings).tolist()
    return Corrected(values, photons, dict(sum(map_threads(mend, wanted), Counter[str]())))


def _mean_frame(frames: Stack, rows: slice) -> np.ndarray:
    """The mean of the finite readings of each pixel, `[row, column]`."""
    total, count = np.zeros(()), np.zeros(())
    for first in range(0, frames.shape[0], 8):
        for frame in frames[first : first + 8, rows]:
            finite = np.isfinite(frame)
            total, count = total + np.where(finite, frame, 0), count + finite
    return total / count


@np.errstate(all="ignore")
def _reference(
    scan: Scan, calibration: Calibration, rows: slice
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
    """The dark level, the open beam above it (NaN for a dead pixel), and the photons."""
    stated = None if scan.photons is None else np.full((1, 1, 1), scan.photons, np.float32)
    if calibration.signal == "line_integrals":
        return None, None, stated
    level = np.full((1, 1, 1), calibration.open_beam or 1.0, np.float32)
    if calibration.signal == "transmission":
        return None, level, stated
    dark = None if scan.darks is None else _mean_frame(scan.darks, rows).astype(np.float32)
    if scan.flats is None:
        return dark, level, level
    gain = (_mean_frame(scan.flats, rows) - (0 if dark is None else dark)).astype(np.float32)
    typical = np.median(np.nan_to_num(gain, posinf=0), axis=1, keepdims=True).clip(0)
    alive = np.isfinite(gain) & (gain > _LEAST_GAIN * typical)
    photons = np.where(alive, gain, np.where(typical > 0, typical, 1))
    return dark, np.where(alive, gain, np.float32(np.nan)), photons[None].astype(np.float32)


def _convert(
    projections: Stack, views: slice, rows: slice, dark: np.ndarray | None, gain: np.ndarray | None
) -> np.ndarray:
    """Line integrals that are +inf where a reading is not above the dark level."""
    chosen = range(projections.shape[0])[views]
    shape = (len(chosen), len(range(projections.shape[1])[rows]), projections.shape[2])
    values = np.empty(shape, np.float32)
    count = max(1, -(-len(chosen) // (1 if values.nbytes <= _SMALL_BYTES else _BLOCKS)))
    # Batches that stay in the cache through the four passes.
    step = max(1, (1 << 18) // max(1, shape[1] * shape[2]))
    for first in range(0, len(chosen), count):
        part = chosen[first : first + count]
        block = projections[part.start : part.stop : part.step, rows]
        target = values[first : first + count]
        batches = [
            (target[at : at + step], block[at : at + step]) for at in range(0, len(part), step)
        ]
        map_threads(partial(_convert_batch, dark, gain), batches)
        del block, batches
    return values


def _convert_batch(
    dark: np.ndarray | None, gain: np.ndarray | None, batch: tuple[np.ndarray, np.ndarray]
) -> None:
    out, readings = batch
    with np.errstate(all="ignore"):
        out[...] = readings
        if gain is None:
            return
        if dark is not None:
            out -= dark
        np.maximum(out, 0, out=out)
        np.divide(gain, np.abs(out, out=out), out=out)  # abs, because gain / -0.0 is -inf
        np.log(out, out=out)
