from dataclasses import replace

import numpy as np
import pytest

from testkit.cases import metal as cases
from testkit.dicom import ct_series, save
from tomoserve import io
from tomoserve.data import Volume
from tomoserve.methods.mar.levels import HOUNSFIELD, find_levels
from tomoserve.runtime.local import run

QUICK = {"name": "mar", "algorithm": "interpolate"}


def teeth():
    """A head with metal-free teeth, in HU."""
    y, x = np.mgrid[:128, :128] - 63.5
    hu = np.where(np.hypot(x, y) < 52, 20.0, -1000.0)
    for across in (-24, 0, 24):
        hu[np.hypot(x - across, y + 20) < 9] = 2400
    return np.rint(hu + np.random.default_rng(0).normal(0, 25, (2, 128, 128)))


@pytest.mark.parametrize("rescale", [False, True])
def test_teeth_in_grey_values_are_not_metal(tmp_path, rescale):
    grey = np.rint(1.7 * (teeth() + 1000)).clip(0)
    series = ct_series(grey, RescaleIntercept=0)
    for image in [] if rescale else series:
        del image.RescaleSlope, image.RescaleIntercept
    save(series, tmp_path)
    volume = io.read(tmp_path)
    assert volume.unit == ("HU" if rescale else None)
    result = run(volume, {"method": QUICK})
    np.testing.assert_array_equal(result.array, grey)
    assert "not in HU: air was found" in " ".join(result.report["warnings"])
    assert result.report["job"]["method"]["grey_levels"] == pytest.approx([0, 1734], abs=15)


@pytest.mark.parametrize(("gain", "offset"), [(1, 1000), (9.5, 12000), (2e-5, 0.02)])
def test_metal_is_corrected_in_the_volumes_own_scale(gain, offset):
    case = cases.titanium_hips(96)
    volume = cases.volume_of(case)
    grey = (gain * volume.array + offset).astype(np.float32)
    padding = float(np.float32(gain * -2000 + offset))
    grey[volume.array == -2000] = padding
    result = run(replace(volume, voxels=grey, unit=None, padding=padding), {"method": QUICK})
    in_hu = run(volume, {"method": QUICK}).array
    found, wanted = (
        cases.rmse(x, [case.truth], [case.metal]) for x in ((result.array - offset) / gain, in_hu)
    )
    assert found == pytest.approx(wanted, rel=0.1)
    assert result.data.unit is None
    np.testing.assert_array_equal(result.array == padding, grey == padding)
    np.testing.assert_array_equal(result.array[0][case.metal].max(), grey[0][case.metal].max())


def test_hu_without_a_label_are_left_as_they_are():
    assert find_levels(Volume(voxels=teeth())) == HOUNSFIELD
    result = run(Volume(voxels=teeth()[:, 50:80, 50:80]), {"method": QUICK})
    assert "taken to be in HU" in " ".join(result.report["warnings"])


@pytest.mark.parametrize(
    ("name", "air_hu"), [("dental-metal", -1000), ("jaw-no-metal", -500), ("head-tilted", -1000)]
)
def test_the_levels_of_real_series_are_found(real_data, name, air_hu):
    volume = io.read(real_data(name))
    assert find_levels(replace(volume, unit=None)) == HOUNSFIELD
    grey = 3 * (volume.array.clip(-1024) + 1024)
    air, tissue = find_levels(Volume(voxels=grey))
    assert (air / 3 - 1024, tissue / 3 - 1024) == pytest.approx((air_hu, 0), abs=110)
