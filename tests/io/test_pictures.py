"""Stacks of PNG, JPEG and BMP, and the pictures that only lie beside data."""

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from testkit import sample_files as samples
from testkit.sample_files import FLATS, PROJECTIONS
from tomoserve import io
from tomoserve.data import Volume
from tomoserve.errors import InputError

BYTES = (PROJECTIONS >> 4).astype(np.uint8)


def save(folder, frames, name="p{}.png", mode=None):
    for number, frame in enumerate(frames):
        image = Image.fromarray(frame)
        (image.convert(mode) if mode else image).save(folder / name.format(number))


def test_png_projections_take_their_flats_from_tiff_files(tmp_path):
    save(tmp_path, PROJECTIONS)
    save(tmp_path, FLATS, "flat_{}.tif")
    scan = io.read(tmp_path)
    assert np.array_equal(scan.projections[:], PROJECTIONS)
    assert np.array_equal(scan.projections[1::3, 2:4, ::2], PROJECTIONS[1::3, 2:4, ::2])
    assert np.array_equal(scan.flats[:], FLATS)


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA"])
@pytest.mark.parametrize("suffix", ["png", "bmp"])
def test_grey_is_read_however_it_is_stored(tmp_path, suffix, mode):
    save(tmp_path, BYTES, "p{}." + suffix, mode)
    assert np.array_equal(io.read(tmp_path, "scan").projections[:], BYTES)


def test_sixteen_bits_are_kept_in_a_png_of_three_channels(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([PROJECTIONS[0]] * 3)))
    assert np.array_equal(io.read(tmp_path, "volume").voxels[0], PROJECTIONS[0])


def test_jpeg_is_read_with_a_warning(tmp_path):
    frames = np.arange(12, dtype=np.uint8)[:, None, None] * np.full((8, 16), 20, np.uint8)
    save(tmp_path, frames, "p{}.jpg")
    scan = io.read(tmp_path, "scan")
    np.testing.assert_allclose(scan.projections[:], frames, atol=1)
    assert "loses detail" in scan.notes[0]


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp"])
def test_a_truncated_or_coloured_picture_is_refused(tmp_path, suffix):
    save(tmp_path, BYTES, "p{}." + suffix)
    path = tmp_path / f"p7.{suffix}"
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=f"p7.{suffix} is truncated"):
        io.read(tmp_path)
    Image.new("RGB", (7, 5), "red").save(path)
    with pytest.raises(InputError, match=f"p7.{suffix} is a colour image"):
        io.read(tmp_path, "scan").projections[:]


@pytest.mark.parametrize("values", [PROJECTIONS, PROJECTIONS[:, 0]])
def test_previews_and_photos_give_way_to_data(tmp_path, values):
    samples.npy(tmp_path / "white_oak.npy", values)
    Image.new("RGB", (300, 200), "red").save(tmp_path / "bright photo.jpg")
    (tmp_path / "broken.png").write_bytes(io.png.png(np.eye(9))[:40])
    for number in (1, 2):
        Image.new("L", (40 * number, 50)).save(tmp_path / f"figure{number}.png")
    scan = io.read(tmp_path, "scan")
    assert np.array_equal(scan.projections[:].squeeze(), values)
    assert scan.flats is None


def test_a_preview_never_stands_in_for_data_that_cannot_be_used(tmp_path):
    Image.new("L", (20, 20)).save(tmp_path / "preview.png")
    (tmp_path / "scan.xyz").write_bytes(bytes(range(256)) * 4)
    with pytest.raises(InputError, match=r"scan\.xyz is not in a known format"):
        io.read(tmp_path, "scan")
    io.write(Volume(voxels=np.ones((2, 4, 4), "f4"), spacing_mm=(1, 1, 1)), tmp_path / "ct.zip")
    with pytest.raises(InputError, match=r"holds images \(dicom\)"):
        io.read(tmp_path, "scan")


def test_a_stack_of_previews_is_named_and_can_be_chosen(tmp_path):
    save(tmp_path, PROJECTIONS, "a{}.tif")
    save(tmp_path, BYTES, "a_rec{}.bmp")
    scan = io.read(tmp_path, "scan")
    assert np.array_equal(scan.projections[:], PROJECTIONS)
    assert "passed over a_rec*.bmp" in scan.notes[0]
    assert np.array_equal(io.read(tmp_path, "volume", array="a_rec*.bmp").voxels[:], BYTES)


def test_the_cylinder_opens_as_it_lies(real_data):
    scan = io.read(folder := real_data("cone-cylinder"), "scan")
    assert (scan.projections.shape, scan.projections.dtype) == ((360, 350, 350), np.uint16)
    for view in (2, 10, 359):
        assert np.array_equal(scan.projections[view], Image.open(folder / f"Projection{view}.png"))
