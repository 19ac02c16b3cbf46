"""Grey values that are not HU, as in most dental CBCT: finding air and soft tissue in them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tomoserve.data import Volume
from tomoserve.io.stacks import Scaled
from tomoserve.methods.common.slices import AIR_HU, spread
from tomoserve.methods.mar.detection import scanned

_SLICES, _SIDE, _BINS = 9, 256, 400
# The least shares of the field that air and soft tissue fill.
_LEAST_AIR, _LEAST_TISSUE = 0.005, 0.04
# Soft tissue is even, and bone is not: the widest peak, as a share of its distance from air.
_WIDEST_TISSUE = 0.45
# Levels this near to those of HU are HU. Fat lies at -100, and enhanced organs at 150. Scatter and
# old calibrations lift air by hundreds.
_AIR_RANGE_HU, _TISSUE_OFF_HU = (-1150.0, -300.0), 200.0


class Levels(NamedTuple):
    """The values that air and soft tissue have in a volume."""

    air: float
    tissue: float

    @property
    def per_hu(self) -> float:
        return (self.tissue - self.air) / -AIR_HU

    def hu(self, value: float) -> float:
        return (value - self.tissue) / self.per_hu

    def in_hu(self, volume: Volume) -> Volume:
        """`volume` with air at -1000 and soft tissue at 0."""
        if self == HOUNSFIELD:
            return volume
        line = 1 / self.per_hu, self.hu(0)
        padding = volume.padding
        if padding is not None:  # by the voxels' own arithmetic, so that it still equals them
            padding = float(Scaled(np.array([padding]), *line)[0])
        return replace(volume, voxels=Scaled(volume.voxels, *line), padding=padding)


HOUNSFIELD = Levels(AIR_HU, 0.0)


class _Peak(NamedTuple):
    value: float
    width: float
    share: float


def find_levels(volume: Volume) -> Levels | None:
    """The levels by the peaks of the histogram, or None where these do not show.

    A volume that is said to be in HU is believed, unless it shows a body that lies in air far
    above -1000: scanners that know no HU state a rescale all the same.
    """
    values, rim = _sample(volume)
    stated = HOUNSFIELD if volume.unit == "HU" else None
    peaks = _peaks(values)
    if len(peaks) < 2:
        return stated
    for low in (peak for peak in peaks if _AIR_RANGE_HU[0] < peak.value < _AIR_RANGE_HU[1]):
        body = [peak for peak in peaks if peak.value > low.value + 300]
        if any(abs(peak.value) < _TISSUE_OFF_HU and peak.share > _LEAST_TISSUE for peak in body):
            return HOUNSFIELD
    air = peaks[0]
    tissues = [
        peak
        for peak in peaks[1:]
        if peak.share > _LEAST_TISSUE
        and max(peak.width, air.width) < _WIDEST_TISSUE * (peak.value - air.value)
    ]
    if not tissues:
        return stated
    found = Levels(air.value, max(tissues, key=lambda peak: peak.share).value)
    surrounded = rim.size and np.mean(rim < (found.air + found.tissue) / 2) > 0.5
    return stated if stated and (found.air < _AIR_RANGE_HU[1] or not surrounded) else found


def _sample(volume: Volume) -> tuple[np.ndarray, np.ndarray]:
    """Smoothed values from a few slices: those of the whole field, and those along its rim."""
    step = max(1, max(volume.shape[1:]) // _SIDE)
    y, x = (np.linspace(-1, 1, size)[::step] for size in volume.shape[1:])
    radius = np.hypot(y[:, None], x)
    values, rim = [], []
    for index in spread(volume.shape[0], _SLICES):
        image = np.asarray(volume.voxels[index], np.float32)[::step, ::step]
        # Corners of one value may be the fill around a round field, which no header names.
        kept = scanned(image, volume) & ((radius < 0.97) | (image != image[0, 0]))
        smooth = ndimage.median_filter(np.where(np.isfinite(image), image, 0), 3)
        values.append(smooth[kept])
        rim.append(smooth[kept & (radius > 0.85) & (radius < 0.97)])
    return np.concatenate(values).astype(float), np.concatenate(rim)


def _peaks(values: np.ndarray) -> list[_Peak]:
    """The peaks of the histogram from low to high, each with its full width at half height."""
    from scipy.signal import find_peaks

    if not values.size:
        return []
    low, high = np.percentile(values, (0.1, 98))
    if high <= low:
        return []
    margin = 0.05 * (high - low)
    counts, edges = np.histogram(values, _BINS, (low - margin, high + margin))
    smooth = ndimage.gaussian_filter1d(counts / values.size, _BINS / 100, mode="constant")
    places, about = find_peaks(smooth, prominence=0, width=0)
    peaks = []
    for at, prominence, left, right in zip(
        places, about["prominences"], about["left_ips"], about["right_ips"], strict=True
    ):
        start, stop = edges[int(left)], edges[int(right) + 1]
        inside = values[(values >= start) & (values <= stop)]
        if prominence > 0.3 * smooth[at] and inside.size > _LEAST_AIR * values.size:
            peaks.append(_Peak(float(np.median(inside)), stop - start, inside.size / values.size))
    return peaks
