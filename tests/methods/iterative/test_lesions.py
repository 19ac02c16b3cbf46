"""Faint lesions in real anatomy survive the priors. benchmarks/lesions.py is the full study."""

from functools import cache

import numpy as np
import pytest

from testkit.cases import lesions
from testkit.iterative import BODY, WATER, Planned, Recorder, job_for, noisy, setting, thinned
from tomoserve import io, phantoms, run
from tomoserve.data import Scan
from tomoserve.errors import InputError

PHOTONS = 1e4


@cache
def reconstructed(name, **method):
    pytest.importorskip("astra")
    if (patient := lesions.patient("jaw", binning=2)) is None:
        pytest.skip("The real scan jaw-no-metal is absent.")
    result = patient.reconstruct(patient.scan(PHOTONS), {"name": name, **method})
    return result.report, patient.score(result.array)


@pytest.mark.parametrize("name", ["tv", "cl", "denoise"])
def test_lesions_keep_their_contrast_with_less_error_than_fbp(name):
    (report, scores), (_, hann) = reconstructed(name), reconstructed("fbp", filter="hann")
    assert report["job"]["method"]["texture"] == "keep"
    assert scores.kept > 0.7
    assert scores.rmse_hu < 0.85 * hann.rmse_hu


def test_plain_total_variation_is_still_there_and_erases_them():
    report, scores = reconstructed("tv", texture="flatten")
    assert report["job"]["method"]["threshold_per_mm"] == report["findings"]["spared_mm"] == 0
    assert scores.kept < 0.7


@pytest.mark.parametrize("beam", ["parallel", "curved", "cone", "helix"])
def test_a_uniform_object_is_flattened(beam):
    geometry, grid = setting(beam, slices=4, views=90, side=64)
    planned = Planned(job_for({"name": "tv"}, geometry, grid), scan=noisy(geometry, 1e4))
    assert planned.plan.job.method.texture == "flatten"


@pytest.mark.parametrize("step", [1, 24])
def test_measured_acrylic_is_flattened(step, real_data):
    scan = thinned(io.read(real_data("htc2022/htc2022_ta_full.mat")), np.s_[:720:step])
    assert Planned({"method": {"name": "tv"}}, scan=scan).plan.job.method.texture == "flatten"


@pytest.mark.parametrize("name", ["tv", "cl", "denoise"])
def test_keeping_texture_survives_cuts_and_resuming_on_any_device(name, device):
    geometry, grid = setting(side=16)
    method, scan = {"name": name, "texture": "keep", "iterations": 4}, noisy(geometry)
    if name == "denoise":
        volume = run(scan, job_for({"name": "fbp"}, geometry, grid)).volume
        planned = Planned({"method": method}, device, volume=volume)
    else:
        planned = Planned(job_for(method, geometry, grid), device, scan=scan)
    first = Recorder()
    whole = planned.compute(monitor=first)
    np.testing.assert_array_equal(planned.compute(monitor=Recorder(first.checkpoints[1])), whole)
    np.testing.assert_allclose(planned.joined([(0, 1), (1, 3)]), whole, atol=1e-6)
    assert whole.mean() == pytest.approx(BODY.sample(grid, 2).mean(), rel=0.03)


@pytest.mark.parametrize(
    "method",
    [{"name": "tv", "solver": "adaptive-gradient"}, {"name": "cl", "solver": "conjugate-gradient"}],
)
def test_a_published_solver_has_only_its_papers_prior(method):
    geometry, grid = setting(slices=1)
    with pytest.raises(InputError, match="cannot keep texture"):
        run(noisy(geometry), job_for(method | {"texture": "keep"}, geometry, grid))


@pytest.mark.parametrize("name", ["tv", "cl", "denoise"])
@pytest.mark.parametrize("method", [{}, {"texture": "flatten"}], ids=["default", "flatten"])
def test_the_report_estimates_what_planted_lesions_keep(name, method):
    report, scores = reconstructed(name, **method)
    disc = report["findings"]["faint_disc"]
    assert (disc["diameter_mm"], disc["relative_contrast"]) == (7.5, 0.035)
    assert disc["contrast_kept"] == pytest.approx(scores.kept, abs=0.15 if method else 0.08)


@pytest.mark.parametrize("axes", ["2d", "3d"])
def test_the_estimate_holds_in_a_cone_beam(axes):
    geometry, grid = setting("cone", slices=6, views=90, side=48)
    water = phantoms.ellipse(WATER, (28, 28))
    healthy = phantoms.Phantom([water]).project(geometry, 2)
    rods = phantoms.Phantom(
        [phantoms.ellipse(0.035 * WATER, (3.75, 3.75), (y, 0)) for y in (-14, 0, 14)]
    )
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-healthy)).astype(np.float32)
    job = job_for({"name": "tv", "texture": "keep", "prior_axes": axes}, geometry, grid)
    without, with_them = (
        run(Scan(projections=each, signal="counts", photons=2e4), job)
        for each in (counts, counts * np.exp(-rods.project(geometry, 2)))
    )
    inside = rods.sample(grid) > 0
    kept = (with_them.array - without.array)[inside].mean() / (0.035 * WATER)
    assert without.report["findings"]["faint_disc"]["contrast_kept"] == pytest.approx(kept, abs=0.1)
