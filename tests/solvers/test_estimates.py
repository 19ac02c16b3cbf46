import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from testkit.iterative import BODY, WATER, setting
from tomoserve import phantoms
from tomoserve.solvers import estimates

GEOMETRY, GRID = setting(slices=1, views=90, side=128)
CLEAN = BODY.project(GEOMETRY)
WHITE = np.random.default_rng(0).standard_normal(CLEAN.shape, np.float32)


@pytest.mark.parametrize("growth", [0.0, 1.0, 2.0])
def test_noise_and_its_growth_are_found(growth):
    seen = estimates.profile(CLEAN + 0.02 * np.exp(growth * CLEAN / 2) * WHITE)
    assert estimates.noise_growth(seen) == pytest.approx(growth, abs=0.25)
    assert estimates.noise(seen, growth) == pytest.approx(0.02, rel=0.08)


def test_contrast_is_a_discs_attenuation():
    disc = phantoms.Phantom([phantoms.ellipse(WATER, (20, 20))])
    found = estimates.contrast_per_mm(estimates.profile(disc.project(GEOMETRY)), GEOMETRY)
    assert found == pytest.approx(WATER, rel=0.03)


def test_image_noise_ignores_edges_and_masked_air_and_sees_correlated_noise():
    clean = BODY.sample(GRID) / WATER * 1000
    white = 30 * np.random.default_rng(0).standard_normal(clean.shape)
    assert estimates.image_noise(clean) == 0
    assert estimates.image_noise(clean + white * (clean > 0)) == pytest.approx(30, rel=0.12)
    blurred = gaussian_filter(white, (0, 1, 1))
    assert estimates.image_noise(clean + blurred) > 0.7 * blurred.std()
