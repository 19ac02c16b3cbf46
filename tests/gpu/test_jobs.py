"""A whole job of every method, on a GPU and on the CPU."""

import numpy as np
import pytest

from testkit.cases import breathing, metal
from testkit.iterative import BODY, WATER, job_for, noisy, setting
from tomoserve import Grid, run
from tomoserve.methods.common.scans import placed
from tomoserve.methods.registry import METHODS
from tomoserve.resolve import describe_geometry

GEOMETRY, GRID = setting("cone", slices=4, views=12, side=16)


def volume(side, voxel_mm):
    grid = Grid(shape=(side,) * 3, voxel_mm=voxel_mm)
    return placed(BODY.sample(grid, 2), grid, unit="1/mm")


def case(name):
    """The inputs and the job."""
    if name == "denoise":
        return volume(12, 5), {"method": {"name": name, "weight": WATER / 10, "iterations": 2}}
    if name == "project":
        return volume(12, 5), {"method": {"name": name}, "geometry": describe_geometry(GEOMETRY)}
    if name == "mar":
        hips = metal.volume_of(metal.titanium_hips(64))
        return hips, {"method": {"name": name, "iterations": 3}}
    if name == "ct4d":
        nodes, cells = breathing.lattice(np.ones((2, 2, 2), bool), "tetra")
        mesh = breathing.moving(2.2 + 3 * nodes, cells, [0, (1.5, -1, 0.5)])
        tissue = breathing.ct(np.random.default_rng(0).normal(0, 200, (12, 12, 12)))
        return {"volume": tissue, "mesh": mesh}, {"method": {"name": name}}
    if name == "sr":
        pytest.importorskip("torch")
        method = {"name": name, "steps": 2, "depth": 3, "slices": 3}
        return {"volume": volume(20, 3.0), "region": volume(24, 1.5)}, {"method": method}
    method = {"name": name} | ({} if name == "fbp" else {"iterations": 2})
    return noisy(GEOMETRY), job_for(method, GEOMETRY, GRID)


@pytest.mark.parametrize("name", [name for name in METHODS if name not in METHODS.plugins])
def test_every_method_gives_the_result_of_the_cpu(name, gpu):
    inputs, job = case(name)
    got, wanted = (run(inputs, job | {"device": device}).array for device in ("cuda", "cpu"))
    np.testing.assert_allclose(got, wanted, atol=1e-3 * np.ptp(wanted))
