"""Line integrals from readings: `p = -ln((reading - dark) / (flat - dark))`."""

import numpy as np

from tomoserve.data import Scan, Signal, Stack
from tomoserve.preprocess.sampling import median
from tomoserve.preprocess.signal import kernels
from tomoserve.threads import thread_count

# Readings are converted in this many blocks, so that they are never held whole beside the result.
_BLOCKS = 8
_SMALL_BYTES = 4 << 20
# A pixel whose flat is below this share of its row's does not respond.
_LEAST_GAIN = 0.01
_FRAMES_AT_ONCE = 16


def _mean_frame(frames: Stack, rows: slice, zingers: bool) -> np.ndarray:
    """The mean of the finite readings of each pixel, `[row, column]`. `zingers` removes those."""
    total, count = np.zeros(()), np.zeros(())
    length = frames.shape[0]
    for part in np.array_split(np.arange(length), -(-length // _FRAMES_AT_ONCE)):
        block = np.array(frames[int(part[0]) : int(part[-1]) + 1, rows], np.float32)
        if zingers and len(block) >= 3:
            _drop_zingers(block)
        if (finite := np.isfinite(block)).all():
            total, count = total + block.sum(axis=0, dtype=float), count + len(block)
        else:
            total = total + np.sum(block, axis=0, dtype=float, where=finite)
            count = count + finite.sum(axis=0)
    return (total / count).astype(np.float32)


def _drop_zingers(frames: np.ndarray) -> None:
    """Give a reading far above its pixel's other ones their median, at its own frame's level."""
    probes = frames[..., :: max(1, frames.shape[2] // 128)]
    level = median(np.moveaxis(probes, 2, 0))[..., None]
    level = np.where(level > 0, level, 1)
    scaled = frames / level
    excess = scaled.max(axis=0) - scaled.mean(axis=0)
    # The greatest of a few normal values is about 1.5 standard deviations above their mean.
    usual = np.maximum(median(excess.T), 1e-3)[:, None] + 1 / level.mean(axis=0).clip(10)
    row, column = np.nonzero(excess > 4 * usual)
    some = scaled[:, row, column]
    typical = median(some)
    hit = some - typical > 4 * usual[row, 0]
    frames[:, row, column] = np.where(hit, typical * level[:, row, 0], frames[:, row, column])


@np.errstate(all="ignore")
def reference(
    scan: Scan, signal: Signal, open_beam: float | None, rows: slice, zingers: bool
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
    """The dark level, the open beam above it (NaN for a dead pixel), and the photons."""
    stated = None if scan.photons is None else np.full((1, 1, 1), scan.photons, np.float32)
    if signal == "line_integrals":
        return None, None, stated
    level = np.full((1, 1, 1), open_beam or 1.0, np.float32)
    if signal == "transmission":
        return None, level[0], stated
    dark = None if scan.darks is None else _mean_frame(scan.darks, rows, zingers)
    if scan.flats is None:
        return dark, level[0], level
    gain = _mean_frame(scan.flats, rows, zingers) - (0 if dark is None else dark)
    typical = np.median(np.nan_to_num(gain, posinf=0), axis=1, keepdims=True).clip(0)
    alive = np.isfinite(gain) & (gain > _LEAST_GAIN * typical)
    photons = np.where(alive, gain, np.where(typical > 0, typical, 1))
    return dark, np.where(alive, gain, np.float32(np.nan)), photons[None].astype(np.float32)


def convert(
    projections: Stack, views: slice, rows: slice, dark: np.ndarray | None, gain: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals that are +inf where a reading is not above the dark level.

    Also which `[view, row]` hold such a value, or another that is not usable.
    """
    chosen = range(projections.shape[0])[views]
    shape = (len(chosen), len(range(projections.shape[1])[rows]), projections.shape[2])
    values, unusable = np.empty(shape, np.float32), np.empty(shape[:2], bool)
    count = max(1, -(-len(chosen) // (1 if values.nbytes <= _SMALL_BYTES else _BLOCKS)))
    for first in range(0, len(chosen), count):
        part, at = chosen[first : first + count], slice(first, first + count)
        block = np.asarray(projections[part.start : part.stop : part.step, rows])
        unusable[at] = kernels.convert(block, dark, gain, values[at], thread_count())
        del block
    return values, unusable
