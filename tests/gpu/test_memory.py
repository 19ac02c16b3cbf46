"""Jobs on a GPU that is too small for them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from testkit.iterative import BODY, WATER, Planned, exact, job_for, setting
from testkit.trajectories import circle
from tomoserve import Grid, Projector, run
from tomoserve.data import Inputs, Volume
from tomoserve.errors import DeviceError
from tomoserve.projection import devices
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context, Monitor
from tomoserve.runtime.local import run_watched
from tomoserve.runtime.shortage import ON_CPU
from tomoserve.spec.job import parse_job

IMAGE = Volume(voxels=np.random.default_rng(0).normal(0, 1, (12, 48, 48)).astype("f4"))
DENOISE = {"name": "denoise", "iterations": 2, "weight": 1.0, "texture": "flatten"}


@pytest.fixture
def limit(gpu):
    """Sets the bytes that CuPy may allocate. With `hidden`, five times as many seem free."""
    import cupy

    def set_limit(size, hidden=False):
        devices.release(gpu)
        pool.set_limit(size=pool.used_bytes() + int(size))
        if hidden:
            patch.setattr("tomoserve.projection.cuda.backend._USABLE_SHARE", 5)

    pool = cupy.get_default_memory_pool()
    with pytest.MonkeyPatch.context() as patch:
        yield set_limit
    pool.set_limit(size=0)


def job_of(name):
    if name == "denoise":
        return IMAGE, {"method": DENOISE}
    beam, method = {
        "fbp": ("fan", {"name": "fbp"}),
        "fdk": ("cone", {"name": "fbp"}),
        "helix": ("helix", {"name": "fbp"}),
        "sirt": ("fan", {"name": "sirt", "iterations": 2}),
        "cone prior": ("cone", {"name": "tv", "iterations": 1, "subsets": 2, "texture": "flatten"}),
    }[name]
    geometry, grid = setting(beam, slices=12, views=8, side=48)
    return exact(geometry), job_for(method, geometry, grid)


@pytest.mark.parametrize("hidden", [False, True], ids=["known", "found out"])
@pytest.mark.parametrize("name", ["fbp", "fdk", "helix", "sirt", "cone prior", "denoise"])
def test_a_small_gpu_gives_the_same_result(name, hidden, limit):
    source, job = job_of(name)
    wanted = run(source, job | {"device": "cpu"})
    limit(IMAGE.array.nbytes * {"denoise": 3.5, "sirt": 3.5, "helix": 1.3}.get(name, 0.9), hidden)
    got = run(source, job | {"device": "cuda"})
    np.testing.assert_allclose(got.array, wanted.array, atol=1e-4 * wanted.array.max())
    for ours, theirs in zip(got.metrics, wanted.metrics, strict=True):
        assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-3)


def test_what_cannot_be_cut_runs_on_the_cpu_only_if_the_job_allows_it(limit):
    job = {"method": DENOISE | {"prior_axes": "3d"}}
    limit(IMAGE.array.nbytes)
    result = run(IMAGE, job)
    assert ON_CPU in result.report["warnings"]
    np.testing.assert_array_equal(result.array, run(IMAGE, job | {"device": "cpu"}).array)
    with pytest.raises(DeviceError, match="too little free memory"):
        run(IMAGE, job | {"device": "cuda"})


def test_slabs_are_sized_by_the_gpu_and_not_by_the_host(gpu, limit):
    limit(60 * IMAGE.array[0].nbytes)
    context = Context(folder=Path(), device=gpu, memory_bytes=128 << 30)
    plan = steps.prepare(parse_job({"method": DENOISE}), Inputs({"volume": [IMAGE]}), context)
    assert plan.parts == [(0, 4), (4, 8), (8, 12)]


def test_any_trajectory_is_projected_in_pieces(gpu, limit):
    scan, grid = circle(6, 16), Grid(shape=(16, 24, 24))
    scan = replace(scan, vectors=scan.vectors + np.random.default_rng(0).normal(0, 0.05, (6, 12)))
    volume, on_cpu = BODY.sample(grid), Projector(scan, grid, "cpu")
    limit(volume.nbytes)
    small, rays = Projector(scan, grid, gpu), on_cpu.forward(volume)
    np.testing.assert_allclose(small.forward(volume), rays, atol=1e-4)
    np.testing.assert_allclose(small.adjoint(rays), on_cpu.adjoint(rays), atol=1e-3)


@pytest.mark.parametrize("size", [1.2e5, 2.5e5])
def test_a_close_up_runs_wherever_each_of_its_two_grids_fits(size, limit):
    geometry, _ = setting("fan", slices=1, views=10, side=64)
    grid = Grid(shape=(1, 21, 20), voxel_mm=0.25, centre_mm=(0, 8, -4))
    job = job_for({"name": "sirt", "iterations": 2}, geometry, grid)
    limit(size)
    got, wanted = (run(exact(geometry), job | {"device": d}).array for d in ("cuda", "cpu"))
    np.testing.assert_allclose(got, wanted, atol=0.05 * WATER)


def test_all_memory_is_given_back_when_a_job_is_interrupted(gpu):
    import cupy

    class Interrupting(Monitor):
        def metrics(self, iteration, values):
            raise KeyboardInterrupt

    devices.release(gpu)
    pool = cupy.get_default_memory_pool()
    before, (scan, job) = pool.total_bytes(), job_of("sirt")
    with pytest.raises(KeyboardInterrupt) as kept:
        run_watched(scan, job | {"device": "cuda"}, Interrupting())
    assert kept.tb and pool.total_bytes() == before
    assert not hasattr(cupy, "machine") or cupy.machine.pinned_bytes == 0


@pytest.mark.parametrize("more", [{}, {"prior_axes": "3d", "texture": "keep"}])
def test_denoise_states_its_need(more, fake_cuda):
    planned = Planned({"method": DENOISE | more}, "cuda", volume=IMAGE, reference=IMAGE)
    planned.compute()
    stated = planned.plan.job.method.gpu_copies * IMAGE.array.nbytes
    assert 0.75 < fake_cuda.machine.cards[0].peak / stated <= 1
