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
from tomoserve.preprocess.alignment.readings import Readings, binned, block_means
from tomoserve.resolve import resolve_scan
from tomoserve.resolve.layouts import AS_READ, Axes, laid_out, other_layouts
from tomoserve.spec.geometry import GeometrySpec, GridSpec

Calibrate = Callable[[Scan, Geometry], Calibration]
_SIDE, _BLOCK_READINGS = 192, 8 << 20
_CLEAR = 1.4
_UNEXPLAINED, _IMPERFECT = 0.2, 0.05
"""Misfits that speak against a layout: of what changes between views, and of all the data."""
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
    usual = surveys.pop(AS_READ, None)
    scores = {axes: _score(survey) for axes, survey in surveys.items()}
    best = min(scores, key=lambda axes: scores[axes], default=None)
    own = _score(usual) if usual else 1.0
    if best is None or not _overrules(surveys[best], usual, own / scores[best]):
        clarity = None if best is None else scores[best] / own
        return Layout(AS_READ, clarity, own < 1 and (clarity or math.inf) > _CLEAR)
    runner_up = min([own, *(score for axes, score in scores.items() if axes != best)])
    return Layout(best, runner_up / scores[best], True)


def is_doubtful(survey: Survey) -> bool:
    """Whether the scan, as it is laid out, fits so badly that other layouts are worth trying."""
    fit = survey.rotation.best.fit
    if not survey.axis.confident:
        return True
    # The views of a round object are all alike, and symmetric. The rows of a rod are only alike.
    return fit.telling and (fit.excess > _UNEXPLAINED or survey.whole_fit[0].excess > _IMPERFECT)


def _score(survey: Survey) -> float:
    """Lower is better. A smooth object passes either of the two fits in many a wrong layout."""
    fit = survey.rotation.best.fit
    if not fit.telling:
        return 1.0
    return math.sqrt(max(fit.misfit, fit.noise, 0.01) * max(survey.whole_fit[1], 0.001))


def _overrules(other: Survey, usual: Survey | None, ratio: float) -> bool:
    fit, whole = other.rotation.best.fit, other.whole_fit[0]
    if not (fit.telling and fit.explains and ratio > _CLEAR):
        return False
    if usual is None or (
        usual.rotation.best.fit.telling and usual.rotation.best.fit.excess > _UNEXPLAINED
    ):
        return True
    # What is left against the usual layout may be only its flat-field.
    if whole.excess > 0.1 or not is_doubtful(usual):
        return False
    if not usual.axis.confident:
        return other.axis.confident or usual.whole_fit[0].excess > max(_IMPERFECT, 2 * whole.excess)
    return ratio > 2 and usual.whole_fit[0].excess > 2 * whole.excess


def _reduced(scan: Scan, sizes: tuple[int, ...]) -> Scan:
    """Some of the frames, each binned."""

    def frames(stack: Stack, count: int, stride: int) -> np.ndarray:
        batch = stride * max(1, _BLOCK_READINGS // math.prod(stack.shape[1:]))
        stop = count * stride
        blocks = (stack[at : min(at + batch, stop) : stride] for at in range(0, stop, batch))
        with np.errstate(all="ignore"):
            return np.concatenate([block_means(block, (1, *sizes[1:])) for block in blocks])

    flats, darks = (
        None if each is None else frames(each, min(4, each.shape[0]), max(1, each.shape[0] // 4))
        for each in (scan.flats, scan.darks)
    )
    views = frames(scan.projections, scan.projections.shape[0] // sizes[0], sizes[0])
    return replace(scan, projections=views, flats=flats, darks=darks)
