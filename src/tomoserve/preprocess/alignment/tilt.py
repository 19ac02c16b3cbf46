"""Finding by how much the rotation axis leans in the detector's plane."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tomoserve.geometry import Geometry
from tomoserve.preprocess.alignment import tilt_cues
from tomoserve.preprocess.alignment.readings import Readings
from tomoserve.preprocess.alignment.sinogram import Sinogram
from tomoserve.preprocess.alignment.tilt_cues import Lean
from tomoserve.preprocess.sampling import spread

# Resampling blurs a little, so a tilt is corrected only where it moves the detector's corners by
# this many pixels, and is this many standard errors from zero. Those errors are rough themselves.
_LEAST_PIXELS, _SIGNIFICANT = 0.3, 5.0
_GOOD_PIXELS = 0.1
_FEWEST_ROWS, _MOST_VIEWS = 8, 120
_PAIRS, _PAIRED_VIEWS, _SEAM_DEG = 4, 6, 1.5


@dataclass(frozen=True)
class Tilt:
    """The data's estimate and its standard error, in degrees.

    `pixel_deg` is the tilt that moves the detector's corners by one pixel. `column` is where the
    axis crosses the source's row, if that was found on the way.
    """

    degrees: float = 0.0
    error: float = math.inf
    pixel_deg: float = math.inf
    column: float | None = None

    def differs(
        self, tilt_deg: float, pixels: float = _LEAST_PIXELS, errors: float = _SIGNIFICANT
    ) -> bool:
        """Whether the data show another tilt than this one, by enough to matter."""
        return abs(self.degrees - tilt_deg) > max(pixels * self.pixel_deg, errors * self.error)

    @property
    def confident(self) -> bool:
        return self.error < 0.25 * self.pixel_deg


def find_tilt(readings: Readings, geometry: Geometry) -> Tilt:
    """The tilt of a scan with this geometry. A stack of fans and a helix are not judged."""
    fans = geometry.divergent and geometry.independent_slices
    if fans or geometry.helical or geometry.rows < _FEWEST_ROWS:
        return Tilt()
    framed = readings.framed(geometry)
    height, width = geometry.rows * geometry.row_mm, geometry.columns * geometry.pixel_mm
    pixel_deg = math.degrees(2 / max(height / geometry.pixel_mm, width / geometry.row_mm))
    best = Lean()
    with np.errstate(all="ignore"):
        for lean in _cues(readings, framed):
            best = best.joined(lean)
            if best.error < _GOOD_PIXELS * pixel_deg:
                break
    column = None
    if best.column is not None:
        column = (
            geometry.axis_column
            + float(framed.column_mm(np.array(best.column))) / geometry.pixel_mm
        )
    return Tilt(best.degrees, best.error, pixel_deg, column)


def _cues(readings: Readings, framed: Geometry) -> Iterator[Lean]:
    turn = Sinogram(np.empty((0, 0)), framed.angles_deg, framed)
    some = np.arange(framed.shape[0])[spread(framed.shape[0], _MOST_VIEWS)]
    whole_turn = bool(turn.covers(np.arange(0, 360, 2.0), framed.axis_column).all())
    if framed.divergent and whole_turn:
        # Over a whole turn, any object blurs into one that is symmetric about the axis.
        angles, first = np.unique(framed.angles_deg[some].round(4) % 360, return_index=True)
        gaps = np.diff(angles, append=angles[0] + 360)
        shares = ((gaps + np.roll(gaps, 1)) / 720).astype(np.float32)
        mean = np.tensordot(shares, readings.frames(some)[first], 1)[None]
        yield tilt_cues.mirror_images(mean, mean, framed)
    elif not framed.divergent and (pairs := _opposite(readings, turn) or _seam(readings, turn)):
        yield tilt_cues.mirror_images(*pairs, framed)
    sparse = replace(framed, angles_deg=framed.angles_deg[some])
    yield tilt_cues.plane_integrals(readings.frames(some), sparse)
    yield tilt_cues.axis_by_row(readings.frames(some), sparse)


def _opposite(readings: Readings, turn: Sinogram) -> tuple[np.ndarray, np.ndarray] | None:
    """Means of a few neighbouring projections, and of those half a turn later."""
    angles = turn.angles[turn.angles < turn.angles[0] + 179.99]
    angles = angles[turn.locate(angles + 180)[3]]
    if len(angles) < _PAIRS:
        return None

    def mean_at(at: np.ndarray) -> np.ndarray:
        before, after, share, _ = turn.locate(at)
        views, weights = np.append(before, after), np.append(1 - share, share) / len(at)
        return np.tensordot(weights[weights > 1e-4], readings.frames(views[weights > 1e-4]), 1)

    groups = [part[:_PAIRED_VIEWS] for part in np.array_split(angles, _PAIRS)]
    return np.array(list(map(mean_at, groups))), np.array([mean_at(at + 180) for at in groups])


def _seam(readings: Readings, turn: Sinogram) -> tuple[np.ndarray, np.ndarray] | None:
    """The two ends of a half turn, each carried on in a straight line to where they meet."""
    angles = turn.angles
    if len(angles) < 8 or not -10 <= (gap := 180 - np.ptp(angles)) <= 3.01 * turn.step_deg:
        return None
    sides = []
    for run, at in ((angles, angles[0] - gap / 2), (angles[::-1], angles[-1] + gap / 2)):
        near = run[: max(2, int((np.abs(run - run[0]) <= max(_SEAM_DEG, -gap / 2)).sum()))]
        weights = np.linalg.pinv(np.vander(near - at, 2))[1]
        views = turn.locate(near + 1e-6)[0]
        sides.append(np.tensordot(weights, readings.frames(views), 1)[None])
    return sides[0], sides[1]
