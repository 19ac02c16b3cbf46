"""The two corrections of ../correction.py, for slices of one shape on the current GPU."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from tomoserve import transfers
from tomoserve.arrays import Array, namespace, to_host
from tomoserve.methods.mar import energy
from tomoserve.methods.mar.gpu.lbfgs import lbfgs_rows
from tomoserve.methods.mar.gpu.traces import Traces
from tomoserve.methods.mar.preconditioner import FIRST_STEP, STEPS, Preconditioner
from tomoserve.projection.cuda.launch import launch
from tomoserve.projection.cuda.strips import strip_sums

if TYPE_CHECKING:
    from tomoserve.methods.mar.correction import Streaked


def interpolate(slices: Sequence["Streaked"]) -> list[np.ndarray]:
    """Each slice, interpolated."""
    height, width = slices[0].hu.shape
    traces = Traces([one.rimmed for one in slices], side := max(height, width))
    surplus = _squares([one.flattened - one.expected for one in slices], side)
    streaks = to_host(traces.streaks(traces.excess(surplus)))[:, :height, :width]
    return [one.flattened - each for one, each in zip(slices, streaks, strict=True)]


def optimise(
    slices: Sequence["Streaked"], starts: Sequence[np.ndarray] | None = None
) -> Iterator[list[tuple[float, Callable[[], np.ndarray]]]]:
    """The steps of all the slices' searches, an evaluation at a time."""
    firsts, side = starts or interpolate(slices), max(slices[0].hu.shape)
    boxed = [
        (start[one.body], ~one.lost[one.body], one.neighbour[one.body])
        for start, one in zip(firsts, slices, strict=True)
    ]
    within, known, neighbour = (_squares(planes, side) for planes in zip(*boxed, strict=True))
    xp, boxes = namespace(within), [start.shape for start, _, _ in boxed]
    traces = Traces([one.rimmed[one.body] for one in slices], side)
    blends = [
        [
            partial(
                _blend, xp.asarray(np.array([traces.neighbours(s * v, s * c) for s in (1, -1)]))
            )
            for v, c in steps
        ]
        for steps in STEPS
    ]
    smooth = Preconditioner(
        blends[0],
        blends[1],
        xp.asarray(np.sqrt(np.max(boxes, axis=1, keepdims=True), dtype=np.float32)),
    )
    tables = (
        xp.asarray(np.array(boxes, np.int32)),
        xp.asarray(np.array([energy.edge_terms(one.trust) for one in slices], np.float32)),
        xp.asarray(np.array(energy.WELLS, np.float32)),
        np.float32(energy.NOISE),
    )

    def evaluate(z: Array) -> tuple[Array, Array]:
        images = xp.ascontiguousarray(within - traces.streaks(smooth(z)))
        gradient = xp.empty_like(within)
        arrays = images, known, neighbour, *tables, gradient
        values = strip_sums("streaks", "streak_energy", within.shape, *arrays)[0]
        return values, -smooth.transposed(traces.streaks_transposed(gradient))

    def image(number: int, streaks: Callable[[], Array]) -> np.ndarray:
        whole, (height, width) = firsts[number].copy(), boxes[number]
        whole[slices[number].body] -= to_host(streaks()[number, :height, :width])
        return whole

    first = xp.zeros((len(slices), traces.size), np.float32)
    for values, z in lbfgs_rows(evaluate, first, FIRST_STEP):
        streaks = cache(lambda z=z: traces.streaks(smooth(z)))
        yield [
            (value / math.prod(box), partial(image, number, streaks))
            for number, (value, box) in enumerate(zip(values.tolist(), boxes, strict=True))
        ]


def _squares(planes: Sequence[np.ndarray], side: int) -> Array:
    squares = np.zeros((len(planes), side, side), np.float32)
    for square, plane in zip(squares, planes, strict=True):
        square[: plane.shape[0], : plane.shape[1]] = plane
    return transfers.upload(squares, np.float32)


def _blend(neighbours: Array, values: Array) -> Array:
    out = namespace(values).empty_like(values)
    launch("trace", "trace_blend", (out.size,), (256,), out, values, neighbours, np.int32(out.size))
    return out
