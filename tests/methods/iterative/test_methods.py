"""What every iterative method on projections owes its user."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

from testkit.iterative import (
    BODY,
    SOLVERS,
    WATER,
    Planned,
    Recorder,
    exact,
    job_for,
    noisy,
    relative,
    setting,
    thinned,
)
from testkit.orientation import assert_oriented
from tomoserve import ParallelBeam, io, run
from tomoserve.data import Scan, Volume

every_solver = pytest.mark.parametrize("method", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.parametrize("beam", ["parallel", "curved", "cone", "helix"])
@every_solver
def test_every_geometry_gives_the_attenuation(method, beam):
    geometry, grid = setting(beam, slices=4, views=35)
    result = run(exact(geometry), job_for(method | {"iterations": 20}, geometry, grid))
    truth = BODY.sample(grid, 2)
    assert_oriented(result.array, truth)
    # EM empties the voxels that an edge cuts, since rays through air graze them.
    assert relative(result.array, truth) < (0.25 if method["name"] == "osem" else 0.2)
    inside = np.s_[1:3, 8:24, 8:24]
    assert result.array[inside].mean() == pytest.approx(truth[inside].mean(), rel=0.03)
    assert set(result.metrics[0]) == {"iteration", "objective", "residual", "change", "elapsed_s"}
    assert result.metrics[-1]["objective"] < result.metrics[0]["objective"]


@every_solver
def test_the_cut_does_not_matter_even_where_slices_stop_apart(method):
    geometry, grid = setting("fan", slices=10)
    scan = noisy(geometry)
    scan.projections[:, 4] = scan.photons
    job = job_for(method | {"iterations": 12, "tolerance": 0.03}, geometry, grid)
    planned = Planned(job, scan=scan)
    whole = planned.compute()
    np.testing.assert_allclose(planned.joined([(0, 1), (1, 5), (5, 10)]), whole, atol=1e-5 * WATER)


@every_solver
def test_a_resumed_job_ends_exactly_as_an_undisturbed_one(method, device):
    geometry, grid = setting()
    scan = noisy(geometry)
    scan.projections[:, 0] = scan.photons  # stops at once
    planned = Planned(job_for(method | {"iterations": 4}, geometry, grid), device, scan=scan)
    first = Recorder()
    image = planned.compute(monitor=first)
    for done in (2, 4):
        second = Recorder(first.checkpoints[done - 1])
        np.testing.assert_array_equal(planned.compute(monitor=second), image)
        assert list(second.points) == list(range(done + 1, 5))
        for iteration, point in second.points.items():
            assert point | {"elapsed_s": 0} == first.points[iteration] | {"elapsed_s": 0}
    np.testing.assert_array_equal(first.previews[-1], image[1])


@pytest.mark.parametrize("beam", ["fan", "cone"])
@every_solver
def test_a_gpu_gives_the_same(method, beam, gpu):
    geometry, grid = setting(beam, views=12, side=16)
    deep = {"prior_axes": "3d"} if beam == "cone" and method["name"] in ("tv", "cl") else {}
    job = job_for(method | deep | {"iterations": 3}, geometry, grid, output={"water_per_mm": WATER})
    inputs = {"scan": noisy(geometry), "reference": Volume(voxels=BODY.sample(grid))}
    on_cpu = run(inputs, job | {"device": "cpu"})
    on_gpu = run(inputs, job | {"device": "cuda"})
    np.testing.assert_allclose(on_gpu.array, on_cpu.array, atol=1)
    assert on_gpu.metrics[-1]["psnr_db"] == pytest.approx(on_cpu.metrics[-1]["psnr_db"], abs=0.01)
    assert on_gpu.metrics[-1]["ssim"] == pytest.approx(on_cpu.metrics[-1]["ssim"], abs=1e-3)


@every_solver
def test_zeros_one_view_and_pure_noise_end_cleanly(method):
    geometry, grid = setting(slices=2, side=16)
    method = method | {"iterations": 12}
    noise = np.random.default_rng(0).standard_normal(geometry.shape, np.float32)
    one_view = geometry.select_views(np.s_[:1])
    cases = [(geometry, 0 * noise), (one_view, exact(one_view).projections), (geometry, noise)]
    for views, values in cases:
        result = run(
            Scan(projections=values, signal="line_integrals"), job_for(method, views, grid)
        )
        assert np.abs(result.array).max() <= 10 * np.abs(values).max()
        assert np.isfinite([list(point.values()) for point in result.metrics]).all()


@every_solver
def test_units_only_scale_the_image(method):
    geometry, grid = setting(slices=1)
    values = -np.log(noisy(geometry).projections / np.float32(2000))

    def image(length, signal):
        tiny = ParallelBeam(angles_deg=geometry.angles_deg, columns=36, pixel_mm=2 * length)
        job = job_for(method | {"iterations": 5}, tiny, replace(grid, voxel_mm=2 * length))
        scan = Scan(projections=values * np.float32(signal), signal="line_integrals")
        return run(scan, job).array * length / signal

    plain = image(1, 1)
    assert relative(image(1e-3, 1), plain) < 2e-3
    assert relative(image(1e-6, 1e-3), plain) < 2e-3
    assert relative(image(10, 6e4), plain) < 2e-3


@every_solver
def test_the_reported_job_gives_the_same_result(method):
    geometry, grid = setting(slices=1, side=16)
    scan = noisy(geometry)
    first = run(scan, job_for(method | {"iterations": 3}, geometry, grid))
    # Only a cone beam has a number of slabs.
    assert {name for name, value in first.report["job"]["method"].items() if value is None} <= {
        "slabs"
    }
    np.testing.assert_array_equal(run(scan, first.report["job"]).array, first.array)


def test_the_tolerance_stops_at_the_first_small_change():
    geometry, grid = setting(slices=1)
    result = run(exact(geometry), job_for({"name": "sirt", "tolerance": 0.01}, geometry, grid))
    changes = [point["change"] for point in result.metrics]
    assert changes[-1] <= 0.01 < min(changes[:-1])
    assert result.report["findings"]["iterations"] == len(changes) < 100


def test_the_residual_is_the_rms_misfit_and_hu_follow_from_water():
    geometry, grid = setting()
    scan, job = exact(geometry), job_for({"name": "cgls", "iterations": 5}, geometry, grid)
    plain, hu = run(scan, job), run(scan, job | {"output": {"water_per_mm": WATER}})
    again = run(plain.data, job | {"method": {"name": "project"}}).array
    rms = np.sqrt(np.mean((again - scan.projections) ** 2))
    assert plain.metrics[-1]["residual"] == pytest.approx(rms, rel=1e-3)
    assert hu.volume.unit == "HU"
    np.testing.assert_allclose(hu.array, 1000 * (plain.array / WATER - 1), atol=0.01)


@pytest.mark.parametrize("name", ["osem", "sirt", "cgls"])
def test_measured_acrylic_has_the_mean_of_fbp(name, real_data):
    scan = thinned(io.read(real_data("htc2022/htc2022_ta_full.mat")), np.s_[:720:12])
    job = {"grid": {"shape": (1, 64, 64), "voxel_mm": 1.187}}
    direct = run(scan, job | {"method": {"name": "fbp", "filter": "hann"}}).array
    image = run(scan, job | {"method": {"name": name}}).array
    acrylic = binary_erosion(direct[0] > 0.02, iterations=2)
    assert image[0, acrylic].mean() == pytest.approx(direct[0, acrylic].mean(), rel=0.03)
