"""TIFF in 16 bits and as a folder, and how a folder is put in place."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

from testkit.sample_files import ANGLES, PROJECTIONS
from tomoserve import io
from tomoserve.data import Placement, Scan, Volume
from tomoserve.errors import InputError

VALUES = np.random.default_rng(0).normal(0.02, 0.01, (4, 5, 6)).astype(np.float32)
PLACEMENT = Placement(positions_mm=np.arange(4)[:, None] * [0.0, 0, 2] + 7)
VOLUME = Volume(voxels=VALUES, spacing_mm=(2, 0.5, 0.5), unit="1/mm", placement=PLACEMENT)
STEP = np.ptp(VALUES) / 65535


@pytest.mark.parametrize("format", ["tiff16", "tiff_folder", "tiff16_folder"])
@pytest.mark.parametrize("name", ["out", "out.zip"])
def test_values_and_labels_read_back(tmp_path, format, name):
    assert io.write(VOLUME, tmp_path / name, format) == []
    back = io.read(tmp_path / name)
    np.testing.assert_allclose(back.voxels[:], VALUES, rtol=0, atol=0.51 * STEP * ("16" in format))
    assert (back.spacing_mm, back.unit, back.notes) == (VOLUME.spacing_mm, "1/mm", ())
    assert np.array_equal(back.placement.positions_mm, PLACEMENT.positions_mm)


def test_the_range_is_recorded_for_imagej_too(tmp_path):
    io.write(VOLUME, path := tmp_path / "a.tif", "tiff16")
    with tifffile.TiffFile(path) as file:
        levels, imagej = file.asarray(), file.imagej_metadata
        assert file.shaped_metadata[0]["tomoserve_images"]["range"] == [VALUES.min(), VALUES.max()]
    assert (levels.dtype, levels.min(), levels.max()) == (np.uint16, 0, 65535)
    assert (imagej["cf"], imagej["vunit"]) == (0, "1/mm")
    np.testing.assert_allclose(imagej["c0"] + imagej["c1"] * levels, VALUES, atol=0.51 * STEP)


@pytest.mark.parametrize("values", [PROJECTIONS, PROJECTIONS - 1500.0, 0 * VALUES + 0.25])
def test_whole_numbers_and_constants_lose_nothing(tmp_path, values):
    io.write(Volume(voxels=values.astype("f4"), unit="HU"), tmp_path / "a.tif", "tiff16")
    assert np.array_equal(io.read(tmp_path).voxels[:], values)


def test_padding_stays_padding_and_nan_is_counted(tmp_path):
    values = VALUES.copy()
    values[0, 0, :2] = 0.0123, np.nan
    volume = replace(VOLUME, voxels=values, padding=float(values[0, 0, 0]))
    assert "1 such values" in io.write(volume, tmp_path / "a.tif", "tiff16")[0]
    back = io.read(tmp_path)
    assert back.voxels[0, 0, 0] == back.padding


def test_a_part_of_a_folder_keeps_its_values_but_not_its_place(tmp_path):
    io.write(VOLUME, tmp_path, "tiff16_folder")
    files = sorted(tmp_path.iterdir())
    assert [file.name for file in files] == [f"slice_000{number}.tif" for number in range(4)]
    for part in (slice(3), slice(1, 3), slice(2, 3)):
        back = io.read(files[part])
        np.testing.assert_allclose(back.voxels[:], VALUES[part], atol=STEP)
        assert (back.unit, back.placement) == ("1/mm", None)
    assert "3 of the 4 files" in io.read(files[:3]).notes[0]


def test_a_scan_keeps_its_geometry_and_each_phase_has_a_folder(tmp_path):
    scan = Scan(projections=PROJECTIONS, geometry={"angles_deg": list(ANGLES)})
    io.write(scan, f"{tmp_path}/views/")
    assert io.read(tmp_path / "views").geometry == scan.geometry
    io.write(replace(VOLUME, voxels=np.stack([VALUES, -VALUES])), f"{tmp_path}/phases/")
    assert np.array_equal(io.read(tmp_path / "phases/phase_01").voxels[:], -VALUES)


@pytest.mark.parametrize("format", ["tiff_folder", "zarr"])
def test_a_folder_replaces_only_an_earlier_result(tmp_path, format):
    io.write(VOLUME, path := tmp_path / "out", format)
    io.write(Volume(voxels=VALUES[:2], unit="HU"), path, format)
    assert io.read(path).shape == (2, 5, 6)
    tifffile.imwrite(path / "slice_0009.tif", VALUES[0])
    with pytest.raises(InputError, match="holds other files"):
        io.write(VOLUME, path, format)
    assert (path / "slice_0009.tif").exists()
    assert [entry.name for entry in tmp_path.iterdir()] == ["out"]


def test_a_failed_write_leaves_the_earlier_folder(tmp_path):
    class Failing:
        shape, dtype = VALUES.shape, VALUES.dtype

        def __getitem__(self, index):
            raise OSError("No space left on device")

    io.write(VOLUME, path := tmp_path / "a.zarr")
    with pytest.raises(OSError, match="No space"):
        io.write(Volume(voxels=Failing()), path)
    assert np.array_equal(io.read(path).voxels[:], VALUES)
    assert list(tmp_path.iterdir()) == [path]
