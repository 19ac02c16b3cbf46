"""Finding the column onto which the rotation axis projects."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tomoserve.data import Scan
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry
from tomoserve.preprocess.alignment import axis_cues
from tomoserve.preprocess.alignment.mirroring import Estimate
from tomoserve.preprocess.alignment.sinogram import Sinogram
from tomoserve.preprocess.calibration import Calibration
from tomoserve.preprocess.correction import correct
from tomoserve.preprocess.sampling import spread

# The axis leaves the middle only for an offset of this many columns, and this many standard
# errors: a small error here costs a centred scan more than so small an offset costs any other.
_LEAST_OFFSET, _SIGNIFICANT = 0.3, 3.0
# Standard errors, in columns, with which no other row and no other cue needs to be tried.
_GOOD_ERROR, _BEST_ERROR = 0.5, 0.05
# An estimate whose standard error is above this share of the detector says nothing.
_USELESS_SHARE = 0.025
_ROWS = 4


@dataclass(frozen=True)
class Axis:
    """The column to use, counted from 0. `estimate` is the data's, with its standard error."""

    column: float
    confident: bool
    estimate: tuple[float, float] | None = None


def find_axis(scan: Scan, geometry: Geometry, calibration: Calibration) -> Axis:
    """The axis that the data shows; exactly the middle unless an offset is significant."""
    middle = (geometry.columns - 1) / 2
    if len(geometry.angles_deg) < 2 or geometry.columns < 8:
        return Axis(middle, False)
    geometry = replace(geometry, axis_column=middle)
    with np.errstate(all="ignore"):
        best = Estimate(middle)
        for cues in _cues(scan, geometry, calibration):
            for cue in cues:
                if best.error > _BEST_ERROR:
                    best = min(best, _settle(cue, geometry, middle), key=lambda one: one.error)
            if best.error <= _GOOD_ERROR:
                break
    if not best.error <= max(_GOOD_ERROR, _USELESS_SHARE * geometry.columns):
        return Axis(middle, False)
    offset = abs(best.column - middle)
    moved = offset > max(_LEAST_OFFSET, _SIGNIFICANT * best.error)
    doubt = best.error if moved else math.hypot(best.error, offset)
    found = round(best.column, 2)
    return Axis(found if moved else middle, doubt <= _GOOD_ERROR, (found, best.error))


Cue = Callable[[float], Estimate]


def _settle(cue: Cue, geometry: Geometry, middle: float) -> Estimate:
    """Repeat a cue until the axis that it assumes for a fan's angles is the one that it finds."""
    if not geometry.divergent:
        found = cue(middle)
        return found if 0 <= found.column <= 2 * middle and found.error >= 0 else Estimate(middle)
    best = Estimate(middle)
    for guess in (middle, 0.3 * middle, 1.7 * middle):  # the last two for offset detectors
        for _ in range(6):
            try:
                found = cue(guess)
            except InputError:  # the detector would reach too far round from that axis
                break
            if not (math.isfinite(found.error) and 0 <= found.column <= 2 * middle):
                break
            if abs(found.column - guess) <= max(0.1, min(found.error, 1.0)):
                best = min(best, found, key=lambda estimate: estimate.error)
                break
            guess = found.column
        if best.error <= _GOOD_ERROR:
            break
    return best


def _cues(scan: Scan, geometry: Geometry, calibration: Calibration) -> Iterator[list[Cue]]:
    """The cues of one plane after another, the most telling first."""
    if geometry.helical:
        yield [partial(axis_cues.opposite_rays, *_helix(scan, geometry, calibration))]
        return
    for rows in _bands(scan, geometry, calibration):
        values = correct(scan, geometry, calibration, slice(None), rows).values
        plane = Sinogram(values.mean(axis=1), geometry.angles_deg, geometry)
        yield [
            partial(axis_cues.opposite_rays, plane, plane),
            partial(axis_cues.seam, plane),
            partial(axis_cues.centre_of_mass, plane),
        ]


def _bands(scan: Scan, geometry: Geometry, calibration: Calibration) -> Iterator[slice]:
    """The rows at the middle, which for a cone is the source's plane; then the busiest ones."""
    views, rows, _ = geometry.shape
    centre = geometry.source_row

    def around(row: float) -> slice:
        count = min(rows, _ROWS - (round(2 * row) % 2 == 0 and rows > _ROWS))
        start = min(max(0, round(row - (count - 1) / 2)), rows - count)
        return slice(start, start + count)

    yield (first := around(centre))
    if rows > _ROWS:
        probed = spread(rows, 32)
        values = correct(scan, geometry, calibration, spread(views, 4), probed).values
        busiest = range(rows)[probed][int(values.std(axis=2).sum(axis=0).argmax())]
        # Away from the source's plane, opposite rays are no longer the same ray.
        tilt = 0.0
        if not geometry.independent_slices:
            tilt = abs(geometry.row_heights_mm()[busiest]) / geometry.detector_distance_mm
        if not first.start <= busiest < first.stop and tilt < 0.03:
            yield around(busiest)


def _helix(scan: Scan, geometry: Geometry, calibration: Calibration) -> tuple[Sinogram, Sinogram]:
    """The rays that point at where the source will be half a turn on, and at where it was.

    These are the only rays that a helix measures twice.
    """
    angles, fan = geometry.angles_deg, geometry.fan_angles_rad()
    near = np.flatnonzero(np.abs(angles - np.median(angles)) <= 400)
    views = (
        slice(int(near[0]), int(near[-1]) + 1, 1 + len(near) // 1500) if len(near) else slice(None)
    )
    sides = []
    for sense in (1, -1):
        rise = geometry.feed_per_turn_mm * (sense * np.pi - 2 * fan) / (2 * np.pi)
        height = rise * geometry.magnification / (2 * np.cos(fan) ** 2)
        wanted = (geometry.source_row + height / geometry.row_mm).clip(0, geometry.rows - 1)
        values = np.zeros((len(angles[views]), geometry.columns), np.float32)
        for start in range(int(wanted.min()), math.ceil(wanted.max()) + 1, 8):
            rows = np.arange(start, min(start + 8, math.ceil(wanted.max()) + 1))
            band = correct(scan, geometry, calibration, views, slice(start, rows[-1] + 1)).values
            weights = (1 - np.abs(rows[:, None] - wanted)).clip(0).astype(np.float32)
            values += np.einsum("vrc,rc->vc", band, weights)
        sides.append(Sinogram(values, angles[views], geometry, periodic=False))
    return sides[0], sides[1]
