from dataclasses import replace

import numpy as np
import pytest

from testkit.iterative import BODY, WATER, Planned, Recorder, relative, setting
from testkit.orientation import assert_oriented
from tomoserve import run
from tomoserve.data import Volume
from tomoserve.errors import InputError


def volumes(slices=3, side=96):
    clean = 1000 * (BODY.sample(setting(slices=slices, side=side)[1], 2) / WATER - 1)
    noise = 60 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    return Volume(voxels=clean + noise, unit="HU", spacing_mm=(1.0, 1.0, 1.0)), clean


@pytest.mark.parametrize("prior", ["tv", "cl"])
def test_noise_is_found_and_removed_in_any_unit(prior, device):
    volume, clean = volumes()
    job = {"method": {"name": "denoise", "prior": prior}, "device": device.split(":")[0]}
    result = run(volume, job)
    assert result.report["findings"]["noise"] == pytest.approx(60, rel=0.3)
    assert_oriented(result.array, clean)
    assert np.std(result.array - clean) < 32
    scaled = run(Volume(voxels=(volume.array + 1000) * np.float32(2e-5)), job).array
    assert relative(scaled / 2e-5 - 1000, result.array) < 1e-3


def test_padding_and_labels_survive_and_nan_does_not_spread():
    volume, _ = volumes()
    volume.voxels[:, :3], volume.voxels[0, 20, 20] = -3024, np.nan
    result = run(replace(volume, padding=-3024.0), {"method": {"name": "denoise"}})
    assert (result.array[:, :3] == -3024).all()
    assert result.array[:, 3:].min() > -1300
    assert (result.volume.unit, result.volume.padding) == ("HU", -3024)
    assert any("not finite" in warning for warning in result.report["warnings"])


def test_parts_and_resuming_change_nothing():
    planned = Planned({"method": {"name": "denoise", "iterations": 4}}, volume=volumes()[0])
    first = Recorder()
    whole = planned.compute(monitor=first)
    np.testing.assert_array_equal(planned.joined([(0, 1), (1, 3)]), whole)
    np.testing.assert_array_equal(planned.compute(monitor=Recorder(first.checkpoints[1])), whole)


def test_the_boundary_between_3d_slabs_does_not_show():
    volume, clean = volumes(slices=60, side=24)
    planned = Planned({"method": {"name": "denoise", "prior_axes": "3d"}}, volume=volume)
    assert len(planned.plan.parts) == 2
    whole = planned.compute()
    assert np.abs(planned.joined(planned.plan.parts) - whole).max() < 0.1 * np.std(whole - clean)


@pytest.mark.parametrize("shape", [(2, 16, 16), (1, 1, 1)])
def test_an_image_without_noise_is_left_alone(shape):
    result = run(Volume(voxels=np.full(shape, 7, np.float32)), {"method": {"name": "denoise"}})
    assert (result.array == 7).all()
    assert "No noise" in result.report["warnings"][0]


def test_a_4d_volume_needs_a_phase():
    with pytest.raises(InputError, match=r"read\.volume\.phase"):
        run(Volume(voxels=np.zeros((2, 2, 8, 8), np.float32)), {"method": {"name": "denoise"}})
