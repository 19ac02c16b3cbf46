import numpy as np
import pytest

from tomoserve.arrays import to_host
from tomoserve.methods.mar.energy import StreakEnergy
from tomoserve.methods.mar.trace import Trace
from tomoserve.projection.devices import backend_for

Y, X = np.indices((36, 45))
MASK = (np.hypot(Y - 12, X - 15) < 7) | (np.hypot(Y - 35, X - 44) < 3)


def test_twin_is_a_matched_pair_and_agrees(device):
    random, reference = np.random.default_rng(0), Trace(MASK, "cpu")
    errors = random.standard_normal(reference.size, np.float32)
    image = random.standard_normal(MASK.shape, np.float32)
    with backend_for(device).active():
        trace = Trace(MASK, device)
        streaks = to_host(trace.streaks(trace.xp.asarray(errors)))
        sums = to_host(trace.streaks_transposed(trace.xp.asarray(image)))
    assert np.vdot(streaks, image) == pytest.approx(np.vdot(errors, sums), rel=1e-3)
    np.testing.assert_allclose(streaks, reference.streaks(errors), atol=1e-5)


def test_what_lies_within_the_mask_is_reconstructed():
    blob, trace = (
        np.exp(-((Y - 12) ** 2 + (X - 15) ** 2) / 8).astype(np.float32),
        Trace(MASK, "cpu"),
    )
    np.testing.assert_allclose(trace.streaks(trace.excess(blob)), blob, atol=0.02)


def test_the_prior_gives_its_own_gradient():
    image, neighbour, step = np.random.default_rng(0).normal(0, 200, (3, *MASK.shape))
    prior = StreakEnergy(1.0 * ~MASK, neighbour, 0.5)
    slope = (prior(image + 1e-5 * step)[0] - prior(image - 1e-5 * step)[0]) / 2e-5
    assert slope == pytest.approx(np.vdot(prior(image)[1], step), rel=1e-5)
