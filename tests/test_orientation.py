"""The check of orientation can fail."""

import numpy as np
import pytest

from testkit.iterative import BODY, setting
from testkit.orientation import assert_oriented

TRUTH = BODY.sample(setting(slices=4)[1], 2)


@pytest.mark.parametrize(
    "wrong", [*(np.flip(TRUTH, axis) for axis in range(3)), np.rot90(TRUTH, axes=(1, 2))]
)
def test_a_flipped_or_turned_volume_is_noticed_under_noise(wrong):
    noise = np.random.default_rng(0).normal(0, 0.002, TRUTH.shape)
    assert_oriented(TRUTH + noise, TRUTH)
    with pytest.raises(AssertionError, match="the image looks"):
        assert_oriented(wrong + noise, TRUTH)


def test_a_symmetric_truth_is_refused():
    with pytest.raises(AssertionError, match="the truth is the same"):
        assert_oriented(TRUTH + TRUTH[::-1], TRUTH + TRUTH[::-1])
