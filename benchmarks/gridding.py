"""Fourier gridding beside the backprojector: in FBP, in a solver's subset, and for a rebinned fan.

    python -m benchmarks.gridding [--size 2048]

Times are one thread's CPU seconds for each slice of a stack.
"""

import argparse
import os
import time

import numpy as np
from scipy import ndimage

from tomoserve import FanBeam, Grid, ParallelBeam, Projector
from tomoserve.phantoms import shepp_logan
from tomoserve.projection.devices import backend_for
from tomoserve.projection.fbp import fbp
from tomoserve.projection.gridding.fbp import gridded_fbp
from tomoserve.solvers.momentum import default_subsets

SLICES = 16


def seconds(work, *arguments, **options):
    began = time.thread_time()
    work(*arguments, **options)
    return (time.thread_time() - began) / SLICES


def distance(image, other, grid):
    """Relative L2, within the field of view."""
    _, y, x = grid.coordinates_mm()
    seen = np.hypot(x, y[:, None]) < 0.98 * x.max()
    return f"{np.linalg.norm((image - other)[0, seen]) / np.linalg.norm(other[0, seen]):.2%}"


def half_turn(size, views, rows=1):
    return ParallelBeam(angles_deg=np.arange(views) * 180 / views + 0.01, rows=rows, columns=size)


def in_fbp(size):
    scan, grid = half_turn(size, size * 1800 // 2048), Grid(shape=(1, size, size))
    head = shepp_logan(size, 1)
    exact, truth = head.project(scan), head.sample(grid, 2)
    gridded, plain = (fbp(exact, scan, grid, gridding=choice) for choice in (True, False))
    print(
        f"FBP, {size}^2: error {distance(gridded, truth, grid)} by gridding, "
        f"{distance(plain, truth, grid)} by backprojection; {distance(gridded, plain, grid)} apart"
    )


def in_a_subset(size):
    """Gridding's time includes a filter that an adjoint would not need."""
    views = size * 1800 // 2048
    scan = half_turn(size, views // default_subsets(views), SLICES)
    grid, values = Grid(shape=(SLICES, size, size)), np.ones(scan.shape, np.float32)
    projector = Projector(scan, grid, "cpu")
    adjoint = min(seconds(projector.adjoint, values) for _ in range(2))
    gridded = min(seconds(gridded_fbp, backend_for("cpu"), values, scan, grid) for _ in range(2))
    print(f"{len(values)} views of {size}^2: adjoint {adjoint:.2g} s, gridding {gridded:.2g} s")


def for_a_fan():
    """The fan of the speed table. The times leave the rebinning out."""
    step, radius, far, pixel = 0.45, 850, 1450, 1.7
    fan = FanBeam(
        angles_deg=np.arange(800) * step,
        columns=640,
        pixel_mm=pixel,
        source_to_axis_mm=radius,
        source_to_detector_mm=far,
    )
    head, grid = shepp_logan(486, 1), Grid(shape=(1, 512, 512))
    exact, truth = head.project(fan, 3), head.sample(grid, 3)

    def show(name, values, scan):
        stack = np.repeat(values, SLICES, 1), scan.select_rows(0, SLICES)
        took = seconds(fbp, *stack, Grid(shape=(SLICES, 512, 512)))
        print(f"Fan, {name}: error {distance(fbp(values, scan, grid), truth, grid)}, {took:.2g} s")

    show("backprojected", exact, fan)
    for name, order, pitch in (("linearly", 1, 1), ("by cubic splines at half the pitch", 3, 0.5)):
        scan = ParallelBeam(angles_deg=fan.angles_deg, columns=int(596 / pitch), pixel_mm=pitch)
        turns = np.arcsin(scan.ray_offsets_mm() / radius)
        views = np.arange(800)[:, None] + np.degrees(turns) / step
        places = np.broadcast_arrays(views, far * np.tan(turns) / pixel + fan.axis_column)
        rebinned = ndimage.map_coordinates(exact[:, 0], places, order=order, mode="grid-wrap")
        show(f"rebinned {name}", rebinned[:, None], scan)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=2048)
    largest = parser.parse_args().size
    os.environ["TOMOSERVE_THREADS"] = "1"
    in_fbp(largest)
    for each in (largest // 4, largest // 2, largest):
        in_a_subset(each)
    for_a_fan()
