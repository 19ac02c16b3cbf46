"""A job that ends far from converged says so, and no other does."""

import numpy as np
import pytest

from testkit.iterative import SOLVERS, job_for, noisy, setting
from tomoserve import run


def warned(scan, method, geometry, grid):
    report = run(scan, job_for(method, geometry, grid)).report
    return any("far from convergence" in each for each in report["warnings"]), report["findings"]


@pytest.mark.parametrize("beam", ["fan", "cone"])
@pytest.mark.parametrize("name", ["osem", "sirt", "cgls", "tv", "cl"])
def test_only_a_job_cut_short_is_warned_of(name, beam):
    geometry, grid = setting(beam, side=16)
    scan = noisy(geometry)
    early, found = warned(scan, SOLVERS[name] | {"iterations": 1}, geometry, grid)
    assert early
    assert found["change"] > 0.05
    assert not warned(scan, SOLVERS[name], geometry, grid)[0]


def test_a_stated_tolerance_sets_what_is_far():
    geometry, grid = setting(slices=1)
    scan, method = noisy(geometry), {"name": "sirt", "iterations": 20}
    assert warned(scan, method | {"tolerance": 1e-4}, geometry, grid)[0]
    assert not warned(scan, method | {"tolerance": 0.2}, geometry, grid)[0]


def test_a_slice_of_air_draws_no_warning():
    geometry, grid = setting()
    scan, method = noisy(geometry), {"name": "cgls", "iterations": 8}
    scan.projections[:, 0] = np.random.default_rng(0).poisson(scan.photons, (24, 36))
    assert run(scan, job_for(method, geometry, grid)).metrics[-1]["change"] > 0.05
    assert not warned(scan, method, geometry, grid)[0]
