"""Which axis of an array holds the views, and which way the rotation axis lies in a frame."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tomoserve.data import Scan, Stack
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry
from tomoserve.methods.common.geometry_check.survey import Survey, can_judge
from tomoserve.preprocess import Calibration
from tomoserve.preprocess.alignment.misfit import Fit
from tomoserve.preprocess.alignment.readings import Readings, binned, block_means
from tomoserve.resolve import resolve_scan
from tomoserve.resolve.layouts import AS_READ, Axes, laid_out, other_layouts
from tomoserve.spec.geometry import GeometrySpec, GridSpec

Calibrate = Callable[[Scan, Geometry], Calibration]
_SIDE = 192
_CLEAR = 2.0
"""Layouts are fitted to different data, so one must win by more than other candidates."""
_OF_ONE_LAYOUT = ("views", "rows", "columns", "axis_column", "centre_row")


@dataclass(frozen=True)
class Layout:
    """The layout that the data favour, and the runner-up's misfit over its own."""

    axes: Axes = AS_READ
    clarity: float | None = None
    shown: bool = False


def find_layout(scan: Scan, stated: GeometrySpec, calibrate: Calibrate) -> Layout:
    """Rank the layouts on a small copy of the scan, so that its file is read only once more."""
    if not (others := other_layouts(scan)):
        return Layout()
    stated = stated.model_copy(update=dict.fromkeys(_OF_ONE_LAYOUT))
    in_file = {name: v for name, v in scan.geometry.items() if name not in _OF_ONE_LAYOUT}
    scan = replace(scan, geometry=in_file)
    sizes = tuple(math.ceil(size / _SIDE) for size in scan.projections.shape)
    small, surveys = _reduced(scan, sizes), {}
    for axes in (AS_READ, *others):
        try:
            setup = resolve_scan(stated, GridSpec(), laid_out(scan, axes))
            copy, (stride, down, across) = laid_out(small, axes), (sizes[at] for at in axes)
            geometry = binned(setup.geometry, down, across).select_views(
                np.arange(copy.projections.shape[0]) * stride
            )
            if can_judge(geometry):
                calibration = replace(calibrate(copy, geometry), rings=False)
                surveys[axes] = Survey(Readings(copy, geometry, calibration), stated=False)
        except InputError:
            continue
    fits = {axes: survey.rotation.best.fit for axes, survey in surveys.items()}
    usual = fits.pop(AS_READ, Fit(1.0, 0.0))
    if not usual.telling:
        # The views of a round object are all alike, and so are the rows of a rod. Only if the rod
        # keeps its mass as it turns is it no round object seen another way.
        fits = {axes: _weighed(surveys[axes]) for axes, fit in fits.items() if fit.telling}
        fits = {axes: fit for axes, fit in fits.items() if fit.excess < 0.05}
    if not (fits := {axes: fit for axes, fit in fits.items() if fit.telling}):
        return Layout(shown=usual.telling and usual.explains)
    best = min(fits, key=lambda axes: _doubt(fits[axes]))
    ratio = _doubt(usual) / _doubt(fits[best])
    if not (ratio > _CLEAR and fits[best].explains):
        return Layout(AS_READ, max(1.0, 1 / ratio), ratio < 1 / _CLEAR and usual.explains)
    runner_up = min(_doubt(fit) for axes, fit in {**fits, AS_READ: usual}.items() if axes != best)
    return Layout(best, runner_up / _doubt(fits[best]), True)


def _doubt(fit: Fit) -> float:
    """The misfit beyond noise, which differs from layout to layout, and is known only roughly."""
    return math.hypot(fit.excess, 0.25 * fit.noise, 0.015) if fit.telling else 1.0


def _weighed(survey: Survey) -> Fit:
    return survey.evidence.fit(survey.rotation.best.geometry, levels=True)


def _reduced(scan: Scan, sizes: tuple[int, ...]) -> Scan:
    """Some of the frames, each binned."""

    def frames(stack: Stack, count: int, stride: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.stack([block_means(stack[at * stride], sizes[1:]) for at in range(count)])

    flats, darks = (
        None if each is None else frames(each, min(4, each.shape[0]), max(1, each.shape[0] // 4))
        for each in (scan.flats, scan.darks)
    )
    views = frames(scan.projections, scan.projections.shape[0] // sizes[0], sizes[0])
    return replace(scan, projections=views, flats=flats, darks=darks)
