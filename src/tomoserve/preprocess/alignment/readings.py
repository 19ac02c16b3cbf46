"""The small parts of a scan that its geometry is judged by, each read once."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from tomoserve.data import Scan
from tomoserve.geometry import Geometry
from tomoserve.geometry.binning import binned
from tomoserve.preprocess.alignment.upright import read_upright, rows_needed
from tomoserve.preprocess.calibration import Calibration
from tomoserve.preprocess.correction import correct
from tomoserve.preprocess.sampling import median, spread

_BAND_ROWS = 4
_FRAME_SIDE = 256
_BLOCK_READINGS = 8 << 20
# Further from the source's plane than this angle, opposite rays are no longer the same ray.
_PLANAR_RAD = 0.03


class Readings:
    """Line integrals of a scan, upright where `tilt_deg` is given."""

    def __init__(
        self, scan: Scan, geometry: Geometry, calibration: Calibration, tilt_deg: float = 0.0
    ) -> None:
        self.scan, self.geometry, self.calibration = scan, geometry, calibration
        self.tilt_deg = tilt_deg
        self._planes: dict[int, np.ndarray] = {}
        self._frames: dict[int, np.ndarray] = {}

    def read(self, views: slice, rows: slice) -> np.ndarray:
        """`[view, row, column]`."""
        if not self.tilt_deg:
            return correct(self.scan, self.geometry, self.calibration, views, rows).values
        held = rows_needed(self.geometry, self.tilt_deg, rows)
        parts = [
            read_upright(
                partial(correct, self.scan, self.geometry, self._ringed, block),
                self.geometry,
                self.tilt_deg,
                rows,
            ).values
            for block in self._blocks(views, held.stop - held.start)
        ]
        return np.concatenate(parts)

    @cached_property
    def _ringed(self) -> Calibration:
        """For a few views at a time, in which stripes cannot be told and few zingers count."""
        zingers = self.calibration.zingers is True
        return replace(self.calibration, rings=False, zingers=zingers)

    @cached_property
    def _light(self) -> Scan:
        """The scan with one flat and one dark, since these are read again with every block."""
        flats, darks = (
            None
            if each is None
            else median(each[spread(each.shape[0], 9)].astype(np.float32))[None]
            for each in (self.scan.flats, self.scan.darks)
        )
        return replace(self.scan, flats=flats, darks=darks)

    def _blocks(self, views: slice, rows: int) -> Iterator[slice]:
        chosen = range(self.geometry.shape[0])[views]
        size = max(1, _BLOCK_READINGS // (rows * self.geometry.columns))
        for first in range(0, len(chosen), size):
            block = chosen[first : first + size]
            yield slice(block.start, block[-1] + 1, block.step)

    def planes(self) -> Iterator[np.ndarray]:
        """Sinograms `[view, column]`: of the middle, which is a cone's source plane, then of the
        rows with the most detail."""
        for row in self._rows():
            rows = self.geometry.rows
            count = min(rows, _BAND_ROWS - (round(2 * row) % 2 == 0 and rows > _BAND_ROWS))
            start = min(max(0, round(row - (count - 1) / 2)), rows - count)
            if start not in self._planes:
                self._planes[start] = self.read(slice(None), slice(start, start + count)).mean(1)
            yield self._planes[start]

    def _rows(self) -> Iterator[float]:
        geometry = self.geometry
        yield geometry.source_row
        if geometry.rows > _BAND_ROWS and abs(self._busiest - geometry.source_row) > 2:
            height = abs(geometry.row_heights_mm()[self._busiest])
            if geometry.independent_slices or height < _PLANAR_RAD * geometry.detector_distance_mm:
                yield self._busiest

    @cached_property
    def _busiest(self) -> int:
        views, rows, _ = self.geometry.shape
        probed = spread(rows, 64)
        values = correct(self.scan, self.geometry, self._ringed, spread(views, 5), probed).values
        detail = values.std(axis=2).mean(axis=0) + 3 * (values - values.mean(axis=0)).std(2).mean(0)
        return range(rows)[probed][int(detail.argmax())]

    @cached_property
    def _binning(self) -> tuple[int, int]:
        _, rows, columns = self.geometry.shape
        return math.ceil(rows / _FRAME_SIDE), math.ceil(columns / _FRAME_SIDE)

    def framed(self, geometry: Geometry) -> Geometry:
        """`geometry`, which is one of this scan's, with the pixels of `frames`."""
        down, across = self._binning
        return binned(geometry, down, across)

    def frames(self, views: np.ndarray) -> np.ndarray:
        """Whole projections of these views, binned, and never made upright."""
        every = np.arange(self.geometry.shape[0])
        wanted = np.array(sorted(set(views.tolist()) - set(self._frames)), int)
        even = len(wanted) > 1 and not np.diff(wanted, 2).any()
        step = int(wanted[1] - wanted[0]) if even else 1
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != step) + 1) if len(wanted) else []
        for run in runs:
            for block in self._blocks(slice(run[0], run[-1] + 1, step), self.geometry.rows):
                values = correct(
                    self._light, self.geometry, self._ringed, block, slice(None)
                ).values
                small = block_means(values, (1, *self._binning))
                self._frames.update(zip(every[block].tolist(), small, strict=True))
        return np.stack([self._frames[view] for view in views.tolist()])


def block_means(values: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Means over blocks of `sizes` along the axes. What does not fill a block is left out."""
    for axis, size in enumerate(sizes):
        if size > 1:
            stop, before = values.shape[axis] // size * size, (slice(None),) * axis
            total = values[*before, 0:stop:size].astype(np.float32)
            for first in range(1, size):
                total += values[*before, first:stop:size]
            values = total / np.float32(size)
    return values
