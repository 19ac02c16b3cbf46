"""4D CT: mass errors on the pulled cube, time a phase on a lung, and a liver."""

import argparse
import time
from dataclasses import replace

import numpy as np

from testkit.cases import breathing as cases
from testkit.real_scans import real_data
from tomoserve import io
from tomoserve.threads import thread_count

# Table 1 of Villard, Beuve and Shariat (2006), by number of steps.
_PUBLISHED = {1: 0.796, 5: 0.163, 10: 0.089, 100: 0.0223}


def cube(cells_across: int) -> None:
    volume, points, cells, pull = cases.pulled_cube(cells_across)
    print("| Pull | Density | Mass error, % | In the voxels, % | Published, % |")
    print("|---|---|---|---|---|")
    rows = [(0.1, {"density": "incremental", "steps": steps}) for steps in _PUBLISHED]
    for share, method in [*rows, (0.1, {}), (1.0, {})]:
        result = cases.simulate(volume, cases.moving(points, cells, [share * pull]), **method)
        label = f"incremental, {method['steps']} steps" if method else "exact"
        print(
            f"| {share:.0%} | {label} | {result.metrics[0]['mass_error_percent']:.4f} | "
            f"{cases.voxel_mass_error_percent(result.array[0], volume):.4f} | "
            f"{_PUBLISHED.get(method.get('steps'), '')} |"
        )


def lung(phases: int) -> None:
    volume = io.read(real_data("lung/3DCT_lung.mha"), "volume")
    mask = io.read(real_data("lung/3DCT_lung_baseline_mask.mha"), "volume").array > 0
    mesh = cases.breathing_lung(volume, mask, phases=phases)
    began = time.perf_counter()
    result = cases.simulate(volume, mesh)
    seconds = (time.perf_counter() - began) / phases
    medians = [np.median(result.array[phase][mask]) for phase in (0, phases // 2)]
    print(
        f"\nLung: {len(mesh.cells['tetra'])} tetrahedra, {phases} phases, {seconds:.2f} s a phase "
        f"on {thread_count()} threads. Median {medians[0]:.0f} HU at rest and {medians[1]:.0f} HU "
        f"inhaled. {_worst(result.metrics)}"
    )


def liver(phases: int) -> None:
    mesh = io.read(real_data("liver/liver.vtu"), "mesh")
    mesh = replace(mesh, fields={"displacement": cases.breath(mesh.points, 15, phases)})
    shape = np.ceil((np.ptp(mesh.points, axis=0) + 40) / 2).astype(int)[::-1]
    hu = np.random.default_rng(0).normal(50, 10, shape)
    result = cases.simulate(cases.ct(hu, 2.0, mesh.points.min(axis=0) - 20), mesh)
    print(
        f"Liver: {len(mesh.cells['tetra'])} tetrahedra, {phases} phases. {_worst(result.metrics)}"
    )


def _worst(metrics: list[dict[str, float]]) -> str:
    error = max(abs(row["voxel_mass_error_percent"]) for row in metrics)
    return f"Mass in the voxels is within {error:.3f}%."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20, help="elements along the cube's edge")
    parser.add_argument("--phases", type=int, default=10)
    options = parser.parse_args()
    cube(options.size)
    for organ in (lung, liver):
        if real_data(organ.__name__):
            organ(options.phases)
