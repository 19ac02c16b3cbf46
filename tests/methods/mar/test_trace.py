import numpy as np
import pytest

from tomoserve.arrays import to_host
from tomoserve.methods.mar.energy import StreakEnergy
from tomoserve.methods.mar.gpu.traces import TILE, Traces, bundles_near
from tomoserve.methods.mar.trace import BUNDLE, SteepRays, Trace
from tomoserve.projection.devices import backend_for

Y, X = np.indices((36, 45))
MASK = (np.hypot(Y - 12, X - 15) < 7) | (np.hypot(Y - 35, X - 44) < 3)


def test_the_pair_is_matched():
    random, trace = np.random.default_rng(0), Trace(MASK)
    errors = random.standard_normal(trace.size, np.float32)
    image = random.standard_normal(MASK.shape, np.float32)
    there, back = np.vdot(trace.streaks(errors), image), errors @ trace.streaks_transposed(image)
    assert there == pytest.approx(back, rel=1e-3)


def test_twin_agrees_for_masks_of_different_sizes(gpu):
    masks, xp = [MASK, MASK[4:25, 2:31], MASK.T], backend_for(gpu).xp
    images, traces = np.zeros((3, 50, 50), np.float32), Traces(masks, 50)
    boxes = [np.s_[k, : len(mask), : mask.shape[1]] for k, mask in enumerate(masks)]
    for box in boxes:
        images[box] = np.random.default_rng(0).standard_normal(images[box].shape)
    there = to_host(traces.streaks(traces.excess(xp.asarray(images))))
    back = to_host(traces.streaks(traces.streaks_transposed(xp.asarray(images))))
    for box, trace in zip(boxes, map(Trace, masks), strict=True):
        for got, rays in ((there, trace.excess), (back, trace.streaks_transposed)):
            wanted = trace.streaks(rays(images[box]))
            np.testing.assert_allclose(got[box], wanted, atol=1e-5 * np.abs(wanted).max())


def test_a_third_of_the_bundles_that_a_pixel_visits_are_hits():
    y, x = np.indices((512, 512))
    rays = SteepRays((np.hypot(y - 250, x - 150) < 14) | (np.hypot(y - 270, x - 370) < 14))
    limits = (rays.rows, 1, rays.width - BUNDLE - 1)
    _, near = bundles_near(rays.lines, limits, (512 // TILE[1], rays.width // TILE[0]))
    columns = (rays.lines[:, :1] + np.arange(512) * rays.lines[:, 1:]) >> 16
    hits = BUNDLE * np.count_nonzero((columns >= limits[1]) & (columns < limits[2]))
    assert hits / (len(near) * TILE[0] * TILE[1]) > 1 / 3


def test_what_lies_within_the_mask_is_reconstructed():
    blob, trace = (
        np.exp(-((Y - 12) ** 2 + (X - 15) ** 2) / 8).astype(np.float32),
        Trace(MASK),
    )
    np.testing.assert_allclose(trace.streaks(trace.excess(blob)), blob, atol=0.02)


def test_the_prior_gives_its_own_gradient():
    image, neighbour, step = np.random.default_rng(0).normal(0, 200, (3, *MASK.shape))
    prior = StreakEnergy(1.0 * ~MASK, neighbour, 0.5)
    slope = (prior(image + 1e-5 * step)[0] - prior(image - 1e-5 * step)[0]) / 2e-5
    assert slope == pytest.approx(np.vdot(prior(image)[1], step), rel=1e-5)
