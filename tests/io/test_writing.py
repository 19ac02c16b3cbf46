import json
import tracemalloc
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from testkit.sample_files import ANGLES, DARKS, FLATS, PROJECTIONS
from tomoserve import io
from tomoserve.data import Placement, Scan, Volume
from tomoserve.errors import InputError
from tomoserve.io.stacks import Frames

VOXELS = np.random.default_rng(0).normal(size=(4, 5, 3)).astype(np.float32)
STEPS = np.arange(4)[:, None]
VOLUME = Volume(
    voxels=VOXELS,
    spacing_mm=(2.0, 0.5, 0.2),
    unit="1/mm",
    placement=Placement(positions_mm=[10, -20, 30] + STEPS * np.array([0, 0, 2.0])),
)
TILTED = replace(VOLUME, placement=replace(VOLUME.placement, y_direction=(0, 0.8, -0.6)))
UNEVEN = replace(VOLUME, placement=Placement(positions_mm=STEPS**2 * np.array([0, 0, 1.0])))
SCAN = Scan(
    projections=PROJECTIONS,
    flats=FLATS,
    darks=DARKS,
    geometry={"beam": "cone", "angles_deg": ANGLES.tolist(), "feed_mm": 0.1 + 0.2, "rows": 5},
    signal="counts",
    photons=1e4,
)


def round_trip(data, path):
    if path.suffix:
        io.write(data, path)
    else:
        io.stored.save(data, path)
    return io.read(path)


@pytest.mark.parametrize("name", ["a.h5", "a.tif", "a.nii", "A.NII.GZ", "stored"])
@pytest.mark.parametrize("voxels", [VOXELS, np.stack([VOXELS, -VOXELS])], ids=["3D", "4D"])
def test_a_volume_comes_back_with_its_spacing_unit_and_place(tmp_path, name, voxels):
    back = round_trip(replace(VOLUME, voxels=voxels), tmp_path / name)
    assert np.array_equal(back.array, voxels)
    assert (back.spacing_mm, back.unit) == (VOLUME.spacing_mm, "1/mm")
    assert np.array_equal(back.placement.positions_mm, VOLUME.placement.positions_mm)
    last = io.read(tmp_path / name, phase=voxels.ndim - 3)
    assert np.array_equal(last.voxels[1:3], voxels.reshape(-1, 4, 5, 3)[-1, 1:3])
    with pytest.raises(InputError, match="no phase 2"):
        io.read(tmp_path / name, phase=2)
    with pytest.raises(InputError, match="holds images"):
        io.read(tmp_path / name, "scan")


@pytest.mark.parametrize("name", ["a.h5", "stored"])
def test_a_scan_comes_back_whole(tmp_path, name):
    back = round_trip(SCAN, tmp_path / name)
    assert (back.geometry, back.signal, back.photons) == (SCAN.geometry, "counts", 1e4)
    for part in ("projections", "flats", "darks"):
        assert np.array_equal(getattr(back, part)[:], getattr(SCAN, part))


@pytest.mark.parametrize("name", ["b.h5", "b.tif"])
def test_converting_a_bare_array_does_not_fix_a_guess(tmp_path, name):
    np.save(tmp_path / "a.npy", square := np.eye(6))
    io.write(io.read(tmp_path / "a.npy"), tmp_path / name)
    assert np.array_equal(io.read(tmp_path / name, "scan").projections[:, 0], square)


def test_other_programs_read_what_is_written(tmp_path):
    for name in ("a.npy", "a.tif", "a.nii.gz"):
        assert io.write(VOLUME, tmp_path / name) == []
    assert np.array_equal(np.load(tmp_path / "a.npy"), VOXELS)
    assert np.array_equal(tifffile.imread(tmp_path / "a.tif"), VOXELS)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert (tiff.imagej_metadata["spacing"], tiff.pages.first.resolution) == (2, (5, 2))
    assert Image.open(tmp_path / "a.tif").n_frames == 4
    image = nibabel.load(tmp_path / "a.nii.gz")
    assert np.array_equal(image.get_fdata().T, VOXELS)
    for affine in (image.get_sform(), image.get_qform()):
        # Column 1, row 2, slice 3 is at LPS (10.2, -19, 36).
        np.testing.assert_allclose(affine @ [1, 2, 3, 1], [-10.2, 19, 36, 1], atol=1e-5)


@pytest.mark.parametrize("layout", [nibabel.Nifti1Image, nibabel.Nifti2Image, nibabel.Nifti1Pair])
def test_a_foreign_nifti_is_scaled_and_placed(tmp_path, layout):
    affine = np.array([[0, 2, 0, 5], [3, 0, 0, 6], [0, 0, -4, 7], [0, 0, 0, 1]]) * [1e3] * 1.0
    affine[3, 3] = 1
    image = layout(VOXELS.T * 1000, affine, dtype=np.int16)
    image.header.set_xyzt_units("micron")
    image.to_filename(tmp_path / ("a.img" if layout is nibabel.Nifti1Pair else "a.nii"))
    volume = io.read(tmp_path)
    np.testing.assert_allclose(volume.array, VOXELS * 1000, atol=0.1)
    assert volume.spacing_mm == (4, 2, 3)
    assert (volume.placement.x_direction, volume.placement.y_direction) == ((0, -1, 0), (-1, 0, 0))
    assert volume.placement.positions_mm[1].tolist() == [-5, -6, 3]


@pytest.mark.parametrize(("volume", "word"), [(TILTED, "tilt"), (UNEVEN, "uneven")])
def test_a_format_that_cannot_hold_the_geometry_says_so(tmp_path, volume, word):
    for name in ("a.npy", "a.tif", "a.nii"):
        (warning,) = io.write(volume, tmp_path / name)
        assert word in warning
    assert io.write(volume, tmp_path / "a.h5") == []
    back = io.read(tmp_path / "a.h5").placement
    assert np.array_equal(back.positions_mm, volume.placement.positions_mm)
    assert back.y_direction == volume.placement.y_direction


def test_a_format_that_loses_flats_says_so(tmp_path):
    for name in ("a.npy", "a.tif", "a.nii"):
        assert "flats" in io.write(SCAN, tmp_path / name)[0]
    with pytest.raises(InputError, match="not projections"):
        io.write(SCAN, tmp_path / "a.zip")


def test_png_shows_the_middle_slice_or_the_sinogram(tmp_path):
    assert "slice 2 of 4" in io.write(VOLUME, tmp_path / "a.png")[0]
    grey = np.asarray(Image.open(tmp_path / "a.png"))
    assert np.corrcoef(grey.ravel(), VOXELS[2].ravel())[0, 1] > 0.99
    assert io.write(Scan(projections=PROJECTIONS[:, :1]), tmp_path / "a.png") == []
    assert Image.open(tmp_path / "a.png").size == (7, 12)


def test_a_picture_is_windowed_and_survives_nan(tmp_path):
    (tmp_path / "a.png").write_bytes(io.png.png(np.array([[-1, 0, 1, 5, 9, np.nan]]), (0, 5)))
    assert np.asarray(Image.open(tmp_path / "a.png")).tolist() == [[0, 0, 51, 255, 255, 0]]
    assert io.png.png(np.full((2, 2), np.nan)).startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.nii.gz", "a.h5"])
def test_a_failed_write_leaves_the_old_file_and_a_repeat_is_identical(tmp_path, name):
    def fail(number, index):
        raise EOFError

    io.write(VOLUME, path := tmp_path / name)
    before = path.read_bytes()
    with pytest.raises(InputError, match="truncated"):
        io.write(Volume(voxels=Frames("source", (2, 2, 2), np.float32, fail)), path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    io.write(io.read(path, "volume"), path)
    assert path.read_bytes() == before


def test_an_unknown_suffix_lists_the_known(tmp_path):
    with pytest.raises(InputError, match=r"\.npy, \.h5"):
        io.output_format(tmp_path / "a.jpg")
    assert io.output_format(tmp_path / "a.jpg", "tiff") == "tiff"


def test_a_mapped_result_is_stored_without_a_copy(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "array.npy", "w+", np.float32, VOXELS.shape)
    mapped[:] = VOXELS
    inode = (tmp_path / "array.npy").stat().st_ino
    io.stored.save(replace(VOLUME, voxels=mapped), tmp_path)
    io.stored.save(io.stored.load(tmp_path), tmp_path)
    assert (tmp_path / "array.npy").stat().st_ino == inode
    io.stored.save(replace(VOLUME, voxels=mapped[::-1]), tmp_path)
    assert np.array_equal(io.stored.load(tmp_path).array, VOXELS[::-1])


def test_a_result_of_a_later_version_is_refused(tmp_path):
    io.stored.save(VOLUME, tmp_path)
    record = json.loads((tmp_path / "tomoserve.json").read_text())
    (tmp_path / "tomoserve.json").write_text(json.dumps(record | {"version": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        io.read(tmp_path)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def sparse_npy(path, shape):
    np.lib.format.open_memmap(path, "w+", np.float32, shape)
    return path


def test_a_20_gb_scan_opens_without_being_read(tmp_path):
    path = sparse_npy(tmp_path / "a.npy", (1280, 2048, 2048))
    io.read(path)  # imports
    assert peak_bytes(lambda: io.describe(io.read(path))) < 1 << 20
    assert peak_bytes(lambda: io.read(path, "scan").projections[::64, 1000:1002]) < 1 << 20


@pytest.mark.parametrize("name", ["b.npy", "b.tif", "b.nii", "b.h5"])
def test_writing_holds_only_a_few_slices(tmp_path, name, monkeypatch):
    monkeypatch.setattr("tomoserve.io.stacks.BLOCK_BYTES", 1 << 18)
    io.write(VOLUME, tmp_path / name)  # imports
    volume = io.read(sparse_npy(tmp_path / "a.npy", (32, 256, 256)))
    assert peak_bytes(lambda: io.write(volume, tmp_path / name)) < 2 << 20
