"""What the data say of a scan whose vectors place every view. Nothing is changed, only told."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tomoserve.geometry import VectorBeam
from tomoserve.geometry.near_circle import NearCircle, near_circle
from tomoserve.geometry.vectors import projection_matrices
from tomoserve.methods.common.geometry_check.survey import can_judge
from tomoserve.preprocess.alignment.axis import axis_of_plane
from tomoserve.preprocess.alignment.misfit import Coarse, Fit
from tomoserve.preprocess.alignment.readings import Readings

_VIEWS = 96
# The axis is contradicted from this many pixels, and this many standard errors.
_WRONG_PIXELS, _WRONG_ERRORS = 1.0, 4.0


def check_vectors(readings: Readings) -> tuple[dict[str, Any], list[str]]:
    """Findings for the report, and warnings."""
    fit = _fit(readings) if can_judge(readings.geometry) else None
    findings: dict[str, Any] = {
        "misfit": fit and round(fit.excess, 4),
        "misfit_noise": fit and round(fit.noise, 4),
        "decisions": {},
    }
    wrong = fit and fit.telling and not fit.explains
    if fit and (shift := _shift(readings)) and (not wrong or _fit(readings, -shift).explains):
        return findings, [
            f"The data show the centre of rotation {shift:+.1f} columns from where the vectors put "
            f"it, so edges will look doubled. Move each detector's middle by {-shift:+.1f} column "
            "steps."
        ]
    if fit and wrong:
        return findings, [
            f"No object explains the data under these vectors: the misfit is {fit.excess:.0%}, so "
            "the image is probably wrong. Check the order of the views and of the twelve numbers, "
            "the signs of the column and row steps, geometry.beam, read.scan.axis_order and "
            "preprocess.signal."
        ]
    return findings, []


def _fit(readings: Readings, shift: float = 0.0) -> Fit:
    """With each detector moved by `shift` column steps."""
    vectors = readings.geometry.to_vectors().copy()
    vectors[:, 3:6] += shift * vectors[:, 6:9]
    geometry = replace(cast(VectorBeam, readings.geometry), vectors=vectors)
    views = np.arange(0, geometry.shape[0], math.ceil(geometry.shape[0] / _VIEWS))
    frames, small = readings.frames(views), readings.framed(geometry).select_views(views)
    if circle := near_circle(geometry):
        frames, small = circle.facing.turned(frames), circle.facing.scan(small)
    if geometry.independent_slices:
        middle = small.rows // 2
        frames, small = frames[:, middle : middle + 1], small.select_rows(middle, middle + 1)
    return Coarse(frames, math.inf, solid=small.rows > 1).fit(small)


def _shift(readings: Readings) -> float:
    """By how many stored columns the axis of a near-circular scan is clearly misplaced, or 0."""
    circle = near_circle(readings.geometry)
    if not circle or circle.scan.curved or circle.orbit.geometry.helical:
        return 0.0
    mean = circle.orbit.geometry
    if circle.facing.transposed or not 0 <= mean.source_row <= mean.rows - 1:
        return 0.0
    found = axis_of_plane(_source_plane(readings, circle), mean)
    shift = found.column - mean.axis_column
    if not abs(shift) > max(_WRONG_PIXELS, _WRONG_ERRORS * found.error):
        return 0.0
    return -shift if circle.facing.mirrored else shift


def _source_plane(readings: Readings, circle: NearCircle) -> np.ndarray:
    """The sinogram `[view, column]` that the mean orbit would have in the plane of its source."""
    from scipy.ndimage import map_coordinates

    mean, stored = circle.orbit.geometry, readings.geometry
    turn, along = np.radians(mean.angles_deg)[:, None], mean.column_mm() / mean.magnification
    z, y, x = circle.orbit.centre_mm
    points = np.broadcast_arrays(x + along * np.cos(turn), y + along * np.sin(turn), z, 1)
    column, row, depth = (projection_matrices(stored) @ np.stack(points, axis=1)).swapaxes(0, 1)
    row = (row / depth).clip(0, stored.rows - 1)
    first, last = math.floor(row.min()), math.ceil(row.max()) + 1
    values = readings.read(slice(None), slice(first, last))
    places = np.broadcast_arrays(np.arange(len(values))[:, None], row - first, column / depth)
    return np.asarray(map_coordinates(values, places, order=1, mode="nearest"))
