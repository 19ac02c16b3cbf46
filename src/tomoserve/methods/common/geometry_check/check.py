"""The order of the decisions: layout, rotation, axis column, tilt, and then the misfit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from tomoserve.data import Scan
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid
from tomoserve.methods.common.geometry_check.layout import (
    Calibrate,
    Layout,
    find_layout,
    is_doubtful,
)
from tomoserve.methods.common.geometry_check.survey import Survey, can_judge
from tomoserve.methods.common.geometry_check.vectors import check_vectors
from tomoserve.methods.common.geometry_check.verdict import Verdict
from tomoserve.preprocess import Calibration
from tomoserve.preprocess.alignment.axis import refine_axis
from tomoserve.preprocess.alignment.readings import Readings
from tomoserve.preprocess.alignment.rotation import gather
from tomoserve.preprocess.alignment.tilt import Tilt, find_tilt
from tomoserve.resolve import Setup, resolve_scan
from tomoserve.resolve.layouts import AS_READ, Axes, laid_out, layout_is_open
from tomoserve.spec.geometry import AngleSteps, GeometrySpec, GridSpec

_HELD_BYTES = 128 << 20


@dataclass(frozen=True)
class Checked:
    """A scan in the layout `axes`, with all decided. `findings` are JSON values for the report."""

    scan: Scan
    axes: Axes
    geometry: Geometry
    grid: Grid
    tilt_deg: float
    calibration: Calibration
    findings: dict[str, Any]
    warnings: tuple[str, ...]


def check_geometry(
    scan: Scan,
    geometry: GeometrySpec,
    grid: GridSpec,
    calibrate: Calibrate,
    accept: Callable[[Scan], object] | None = None,
) -> Checked:
    """Decide from the data what job and file leave open, and test what they state.

    `accept` raises `InputError` for a layout of the scan that the rest of the job does not fit.
    Without it, the layout stays as it was read.
    """
    if geometry.vectors or "vectors" in scan.geometry:
        return _with_vectors(scan, geometry, grid, calibrate, accept)
    original, scan = scan, _held(scan)

    def open_survey(axes: Axes) -> tuple[Setup, Survey]:
        arranged = laid_out(scan, axes)
        setup = resolve_scan(geometry, grid, arranged)
        if accept:
            accept(arranged)
        readings = Readings(arranged, setup.geometry, calibrate(arranged, setup.geometry))
        return setup, Survey(readings, setup.stated.angles_deg is not None)

    free, layout, axes = accept is not None and layout_is_open(scan), None, AS_READ
    try:
        setup, survey = open_survey(AS_READ)
    except InputError:
        layout = find_layout(scan, geometry, calibrate) if free else Layout()
        if layout.axes == AS_READ:
            raise
        setup, survey = open_survey(axes := layout.axes)
    if layout is None:
        if can_judge(setup.geometry) and not is_doubtful(survey):
            layout = Layout(shown=survey.rotation.best.fit.telling)
        else:
            layout = find_layout(scan, geometry, calibrate)
        if free and layout.axes != AS_READ and not (geometry.rows and geometry.columns):
            try:
                (setup, survey), axes = open_survey(layout.axes), layout.axes
            except InputError:
                free = False
    verdict = Verdict(setup, geometry)
    verdict.layout(scan, layout, axes, stated=not free)
    angles, column, tilt_deg = _align(setup, survey, verdict)
    decided = geometry.model_copy(update={"axis_column": column} | angles)
    final = resolve_scan(decided, grid, survey.readings.scan)
    return Checked(
        laid_out(original, axes),
        axes,
        final.geometry,
        final.grid,
        tilt_deg,
        survey.readings.calibration,
        verdict.findings(),
        verdict.warnings(),
    )


def _with_vectors(
    scan: Scan,
    geometry: GeometrySpec,
    grid: GridSpec,
    calibrate: Calibrate,
    accept: Callable[[Scan], object] | None,
) -> Checked:
    """Vectors fix the layout. Those that are a circle or a helix are checked as one."""
    setup = resolve_scan(geometry, grid, scan)
    if accept:
        accept(scan)
    if setup.geometry.regular:
        in_file = {name: value for name, value in scan.geometry.items() if name != "vectors"}
        stated = geometry if "vectors" in setup.assumed else setup.stated
        checked = check_geometry(replace(scan, geometry=in_file), stated, grid, calibrate)
        warnings = tuple(dict.fromkeys((*checked.warnings, *setup.warnings)))
        return replace(checked, warnings=warnings)
    held = _held(scan)
    calibration = calibrate(held, setup.geometry)
    findings, said = check_vectors(Readings(held, setup.geometry, calibration))
    warnings = (*said, *setup.warnings)
    return Checked(scan, AS_READ, setup.geometry, setup.grid, 0.0, calibration, findings, warnings)


def _held(scan: Scan) -> Scan:
    """A small scan in memory, since compressed frames are decoded whole for any part of them."""
    stack = scan.projections
    if math.prod(stack.shape) * stack.dtype.itemsize > _HELD_BYTES:
        return scan
    return replace(scan, projections=stack[:])


def _align(setup: Setup, survey: Survey, verdict: Verdict) -> tuple[dict[str, Any], float, float]:
    """The angles as a job's field where they have changed, the axis column, and the tilt."""
    geometry, readings = setup.geometry, survey.readings
    if not can_judge(geometry):
        column = verdict.axis_column(refine_axis(readings, geometry))
        return {}, column, verdict.tilt(Tilt())

    def upright(column: float, tilt_deg: float) -> Readings:
        about = replace(geometry, axis_column=column)
        return Readings(readings.scan, about, readings.calibration, tilt_deg)

    axis = survey.axis
    shown = replace(geometry, angles_deg=survey.angles_deg, axis_column=axis.column)
    tilt = find_tilt(readings, shown)
    tilt_deg = verdict.tilt(tilt)
    # Rows of a tilted scan are no planes, so all else is judged again without the tilt.
    if likely := tilt.degrees if tilt.differs(tilt_deg) else tilt_deg:
        turned = upright(axis.column if tilt.column is None else tilt.column, likely)
        survey = Survey(turned, survey.stated, geometry.axis_column)
        axis = survey.axis
    if not axis.confident and tilt.confident and tilt.column is not None:
        axis = axis.or_else(tilt.column, geometry.axis_column)
    column, angles = verdict.axis_column(axis), verdict.angles(survey)
    verdict.beam(survey)
    evidence = survey.evidence if likely == tilt_deg else gather(upright(column, tilt_deg))
    verdict.misfit(evidence.fit(replace(geometry, angles_deg=angles, axis_column=column)))
    if angles is geometry.angles_deg:
        return {}, column, tilt_deg
    if setup.stated.angles_deg is None:
        return {"angles_deg": AngleSteps(step=float(angles[1] - angles[0]))}, column, tilt_deg
    return {"angles_deg": angles.tolist()}, column, tilt_deg
