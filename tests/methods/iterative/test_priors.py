"""`tv` and `cl`: the automatic weight, and priors across slices."""

from dataclasses import replace

import numpy as np
import pytest

from testkit.iterative import BODY, Planned, exact, job_for, noisy, relative, setting
from testkit.orientation import assert_oriented
from tomoserve import Grid, ParallelBeam, Projector, phantoms, quality, run
from tomoserve.data import Scan
from tomoserve.errors import InputError

both = pytest.mark.parametrize("name", ["tv", "cl"])


@both
@pytest.mark.parametrize("photons", [300, 1e5])
def test_the_default_weight_is_near_the_best_at_any_dose(name, photons):
    geometry, grid = setting("fan", slices=1, views=60, side=64)
    scan, truth = noisy(geometry, photons), BODY.sample(grid, 4)

    def error(**method):
        return relative(run(scan, job_for(method, geometry, grid)).array, truth)

    weak, default, strong = (error(name=name, strength=s) for s in (0.1, 1, 30))
    assert default < min(weak, strong, 0.5 * error(name="fbp"))


@both
def test_half_the_grid_looks_the_same(name):
    geometry, grid = setting(slices=1, views=60, side=64)
    scan, coarse = noisy(geometry, 500), replace(grid, shape=(1, 32, 32), voxel_mm=2)
    fine, half = (run(scan, job_for({"name": name}, geometry, g)).array for g in (grid, coarse))
    assert relative(half[0], fine.reshape(32, 2, 32, 2).mean(axis=(1, 3))) < 0.05


def test_a_detectors_gain_changes_nothing_and_the_likelihood_follows_the_signal():
    geometry, grid = setting(slices=1)
    scan, job = noisy(geometry), job_for({"name": "tv", "iterations": 8}, geometry, grid)
    counted = run(scan, job)
    gained = run(replace(scan, projections=16 * scan.projections, photons=16 * scan.photons), job)
    assert relative(gained.array, counted.array) < 1e-4
    assert counted.report["job"]["method"]["likelihood"] == "poisson"
    assert run(exact(geometry), job).report["job"]["method"]["likelihood"] == "gaussian"


def test_rays_without_photons_behind_metal_stay_bounded():
    geometry, grid = setting(slices=1, views=60)
    metal = phantoms.Phantom([*BODY.parts, phantoms.ellipse(2.0, (4, 4), (-8, -12))])
    scan = noisy(geometry, 500, metal)
    result = run(scan, job_for({"name": "tv", "ray_error": 0}, geometry, grid))
    assert 0.3 < result.array.max() < 3
    assert result.metrics[-1]["objective"] < result.metrics[0]["objective"]


@both
def test_a_3d_prior_helps_and_its_slab_boundary_does_not_show(name):
    geometry, grid = setting(slices=60, side=16)
    scan, method = noisy(geometry, 200), {"name": name, "iterations": 15}
    planned = Planned(job_for(method | {"prior_axes": "3d"}, geometry, grid), scan=scan)
    assert len(planned.plan.parts) == 2
    cut, whole, truth = planned.joined(planned.plan.parts), planned.compute(), BODY.sample(grid, 2)
    assert_oriented(cut, truth)
    assert np.abs(cut - whole).max() < 0.1 * np.std(whole - truth)
    flat = run(scan, job_for(method, geometry, grid)).array
    assert relative(cut, truth) < relative(flat, truth)


def test_few_views_of_a_piecewise_constant_image_are_recovered():
    grid = Grid(shape=(1, 64, 64))
    geometry = ParallelBeam(angles_deg=np.arange(30) * 6, columns=91)
    truth = phantoms.shepp_logan(64, 0.06).sample(grid)
    scan = Scan(projections=Projector(geometry, grid).forward(truth), signal="line_integrals")
    method = {"name": "cl", "strength": 0.01, "threshold_per_mm": 6e-6, "iterations": 150}
    assert quality.psnr(run(scan, job_for(method, geometry, grid)).array, truth) > 45


def test_impossible_choices_are_refused():
    geometry, grid = setting(slices=1)
    scan = Scan(projections=1000 * exact(geometry).projections, signal="line_integrals")
    with pytest.raises(InputError, match="likelihood gaussian"):
        run(scan, job_for({"name": "tv", "likelihood": "poisson"}, geometry, grid))
    with pytest.raises(InputError, match="too large"):
        run(
            replace(scan, projections=1e20 * scan.projections),
            job_for({"name": "cl"}, geometry, grid),
        )
    method = {"name": "cl", "solver": "conjugate-gradient", "nonnegative": True}
    with pytest.raises(InputError, match="cannot be nonnegative"):
        run(scan, job_for(method, geometry, grid))
