"""Steps on whole projections and whole sinograms, whatever rows a part reads."""

import numpy as np
import pytest

from tomoserve import InputError, ParallelBeam
from tomoserve.preprocess import Corrected, steps
from tomoserve.preprocess.steps import BoundStep, Steps

GEOMETRY = ParallelBeam(angles_deg=np.arange(9) * 20.0, rows=7, columns=5)
VALUES = np.random.default_rng(0).random(GEOMETRY.shape, np.float32)
PHOTONS = np.arange(35, dtype=np.float32).reshape(1, 7, 5)


def read(rows):
    values = VALUES[:, rows].copy()
    return Corrected(values, PHOTONS[:, rows], {"dead columns": values.shape[1]})


def running_maximum(image, geometry):
    assert image.shape == tuple(size for size in geometry.shape if size > 1)
    return np.maximum.accumulate(image) - image.mean()


@pytest.mark.parametrize("order", ["s", "p", "sp", "ps", "spsps"])
def test_steps_run_in_order_on_whole_images(order, tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "_BLOCK_BYTES", VALUES.nbytes // 3)
    needs = [{"s": "sinograms", "p": "projections"}[letter] for letter in order]
    chain = Steps([BoundStep("test", need, running_maximum) for need in needs], tmp_path)
    repaired = chain.stage(read, GEOMETRY, lambda *_: None)
    parts = [chain.read(read, GEOMETRY, slice(*rows)) for rows in ((0, 1), (1, 7))]

    expected = VALUES
    for axis in (int(need == "projections") for need in needs):
        mean = expected.mean(axis=(axis, 2), keepdims=True)
        expected = np.maximum.accumulate(expected, axis) - mean
    np.testing.assert_allclose(np.hstack([part.values for part in parts]), expected, atol=1e-6)
    np.testing.assert_array_equal(np.hstack([part.photons for part in parts]), PHOTONS)
    assert sum(sum(each.values()) for each in (repaired, *(part.repaired for part in parts))) == 7


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda image, _: None, "shape"),
        (lambda image, _: image[0], "shape"),
        (lambda image, _: image * 1j, "real"),
        (lambda image, _: image * np.nan, "NaN"),
    ],
)
def test_a_step_that_spoils_the_data_fails_the_job(function, fault):
    with pytest.raises(InputError, match=fault) as refused:
        Steps([BoundStep("bad", "sinograms", function)]).read(read, GEOMETRY, slice(0, 2))
    assert refused.value.field == "preprocess.bad"
