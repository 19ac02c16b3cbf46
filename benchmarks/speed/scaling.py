"""How a whole job's time grows with ten times the slices or the views."""

import timeit
from collections.abc import Iterator
from functools import partial

import numpy as np

import tomoserve
from tomoserve.phantoms import shepp_logan


def _seconds(method: dict[str, object], side: int, slices: int, views: int) -> float:
    geometry = tomoserve.ParallelBeam(angles_deg=np.arange(views) * 180 / views, columns=side)
    projections = np.repeat(shepp_logan(side, 0.02).project(geometry), slices, axis=1)
    job = {"method": method, "geometry": geometry.select_rows(0, slices), "device": "cpu"}
    return min(timeit.repeat(partial(tomoserve.run, projections, job), number=1, repeat=3))


def scaling(shrink: int) -> Iterator[tuple[str, float]]:
    """A title and a ratio of times for each method and axis."""
    for method in ({"name": "fbp"}, {"name": "osem", "iterations": 2, "tolerance": 0}):
        seconds = partial(_seconds, method, 512 // shrink)
        base = seconds(16, 180)
        yield f"{method['name']}, 160 slices for 16", seconds(160, 180) / base
        yield f"{method['name']}, 1800 views for 180", seconds(16, 1800) / base
