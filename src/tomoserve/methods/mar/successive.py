"""The published method (Dong, Hayakawa and Kober): OS-EM towards a neighbour's projections."""

import math
from collections.abc import Sequence

import numpy as np

from tomoserve.arrays import to_host
from tomoserve.errors import InputError
from tomoserve.geometry import Grid, ParallelBeam
from tomoserve.methods.common.slices import AIR_HU
from tomoserve.methods.mar.parameters import Mar
from tomoserve.projection.projector import Projector
from tomoserve.runtime.contract import Context
from tomoserve.solvers.osem import osem

VIEWS = 360


def chains(metal: Sequence[int], count: int, method: Mar) -> list[list[int]]:
    """Each chain is a clean slice, and then the slices with metal to correct from it in turn."""
    runs = [run.tolist() for run in np.split(metal, np.flatnonzero(np.diff(metal) > 1) + 1)]
    if (reference := method.reference_slice) is not None:
        return _from_reference(runs, reference, method.direction)
    found = []
    for run in runs:
        up = method.direction != "down" and run[0] > 0
        down = method.direction != "up" and run[-1] < count - 1
        if not (up or down):
            raise InputError(
                f"The algorithm successive has no clean slice from which to reach slices {run[0]} "
                f"to {run[-1]} in the direction '{method.direction}'. Change the direction, name "
                "a reference_slice, or use the default algorithm.",
                "method.direction",
            )
        middle = (len(run) + 1) // 2 if up and down else len(run) * up
        found += [[run[0] - 1, *run[:middle]], [run[-1] + 1, *run[middle:][::-1]]]
    return [chain for chain in found if len(chain) > 1]


def _from_reference(runs: list[list[int]], reference: int, direction: str) -> list[list[int]]:
    above = [[k for k in run if k > reference] for run in runs if run[-1] > reference]
    below = [[k for k in run[::-1] if k < reference] for run in runs[::-1] if run[0] < reference]
    found = []
    for side, step, wanted in ((above, 1, direction != "down"), (below, -1, direction != "up")):
        if wanted and side:
            found += [[reference, *side[0]], *([run[0] - step, *run] for run in side[1:])]
    if not found:
        raise InputError(
            f"No slice with metal lies in the direction '{direction}' from slice {reference}.",
            "method.direction",
        )
    return sorted(found, key=lambda chain: chain[1])


def towards(
    neighbour: np.ndarray,
    streaked: np.ndarray,
    method: Mar,
    context: Context,
    slices: tuple[int, int],
) -> np.ndarray:
    """`streaked` after OS-EM towards the projections of `neighbour`. All are `[y, x]` in HU.

    `slices` are those done and their total, for the progress.
    """
    height, width = streaked.shape
    columns = math.ceil(math.hypot(height, width)) + 2
    geometry = ParallelBeam(angles_deg=np.arange(VIEWS) * 180 / VIEWS, columns=columns)
    projector = Projector(geometry, Grid(shape=(1, height, width)), context.device)
    target, image = (
        projector.asarray(np.maximum(1 - hu[None] / AIR_HU, 0)) for hu in (neighbour, streaked)
    )
    steps = osem(projector, projector.forward(target), subsets=method.subsets, start=image)
    for done in range(iterations := method.iterations or 1):
        context.monitor.progress(
            "correcting", slices[0] * iterations + done, slices[1] * iterations
        )
        image = next(steps).image
    return AIR_HU * (1 - to_host(image[0]))
