"""The time that `tv` takes to reach svmbir's final RMSE on a low-dose parallel scan.

    python -m benchmarks.svmbir_race [--size 512] [--threads 2]

Both run with their defaults, a 3D prior and transmission weights, on the same analytic projections
with noise. svmbir's system matrix is cached beforehand. Our time is that of a whole job with just
enough iterations.
"""

import argparse
import os
import time
from unittest import mock

import numpy as np

from benchmarks.low_dose import counted, solve
from tomoserve import Grid, ParallelBeam, phantoms

SLICES, PHOTONS, MOST_ITERATIONS = 16, 1e4, 12


def measure(threads: int, size: int = 512) -> dict:
    """Seconds and RMSE in 1/mm of both. `ours_s` is infinite if `tv` never gets there."""
    import svmbir

    grid = Grid(shape=(SLICES, size, size), voxel_mm=256 / size)
    angles = np.arange(size * 45 // 128) * 512 / size
    geometry = ParallelBeam(angles_deg=angles, rows=SLICES, columns=size, pixel_mm=grid.voxel_mm)
    head = phantoms.shepp_logan(256, 0.06, solid=True)
    truth, scan = head.sample(grid, 2), counted(head.project(geometry, 2), PHOTONS)
    integrals = -np.log(np.maximum(scan.projections, 0.5) / np.float32(PHOTONS))

    def rmse(image):
        return float(np.sqrt(np.mean((image - truth) ** 2, dtype=np.float64)))

    def peer(rows, **options):
        return svmbir.recon(
            integrals[:, rows],
            -np.radians(angles) - np.pi / 2,
            weight_type="transmission",
            delta_channel=grid.voxel_mm,
            num_threads=threads,
            verbose=0,
            **options,
        )

    peer(np.s_[:1], max_iterations=1)  # leaves the matrix in svmbir's own cache folder
    began = time.perf_counter()
    image = peer(np.s_[:])
    peer_s = time.perf_counter() - began
    result = {"peer_s": peer_s, "peer_rmse": rmse(image), "ours_s": float("inf")}

    with mock.patch.dict(os.environ, TOMOSERVE_THREADS=str(threads)):
        solve(scan, geometry, grid, "fbp")  # imports, as svmbir's first call did
        for iterations in range(1, MOST_ITERATIONS + 1):
            began = time.perf_counter()
            image = solve(scan, geometry, grid, "tv", prior_axes="3d", iterations=iterations).array
            elapsed = time.perf_counter() - began
            result |= {"ours_rmse": rmse(image), "iterations": iterations}
            if result["ours_rmse"] <= result["peer_rmse"]:
                return result | {"ours_s": elapsed, "ratio": peer_s / elapsed}
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    print(measure(arguments.threads, arguments.size))
