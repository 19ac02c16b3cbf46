"""FITS, EDF and MRC, as their own libraries write them, and files without a header."""

import gzip
import tracemalloc

import mrcfile
import numpy as np
import pytest
from astropy.io import fits

import tomoserve
from testkit import sample_files as samples
from testkit.sample_files import DARKS, FLATS, PROJECTIONS
from tomoserve import io
from tomoserve.errors import InputError, LimitError

SAVERS = {"fits": samples.fits, "edf": samples.edf, "mrc": samples.mrc, "nrrd": samples.nrrd_file}
RAW = {"shape": [5, 7], "dtype": "uint16"}


def save_scan(folder, suffix, save):
    for name, frames in (("p", PROJECTIONS), ("flat_", FLATS), ("dark_", DARKS)):
        for number, frame in enumerate(frames):
            save(folder / f"{name}{number}.{suffix}", frame)


def assert_whole(scan):
    assert scan.projections.dtype == np.uint16
    assert np.array_equal(scan.projections[:], PROJECTIONS)
    assert np.array_equal(scan.projections[2::5, 1:3], PROJECTIONS[2::5, 1:3])
    assert np.array_equal(scan.flats[:], FLATS)
    assert np.array_equal(scan.darks[:], DARKS)


@pytest.mark.parametrize("suffix", SAVERS)
def test_one_file_a_view_makes_a_scan(tmp_path, suffix):
    save_scan(tmp_path, suffix, SAVERS[suffix])
    assert_whole(io.read(tmp_path))


def test_many_numbered_arrays_are_a_stack_and_a_few_are_separate(tmp_path):
    save_scan(tmp_path, "npy", samples.npy)
    assert_whole(io.read(tmp_path))
    assert np.array_equal(io.read(tmp_path, "volume", array="p3.npy").voxels[0], PROJECTIONS[3])
    with pytest.raises(io.Ambiguous):
        io.read([tmp_path / "p1.npy", tmp_path / "p2.npy"])


@pytest.mark.parametrize("suffix", ["fits", "edf", "mrc"])
def test_each_file_may_be_gzipped(tmp_path, suffix):
    save_scan(tmp_path, suffix, SAVERS[suffix])
    for path in list(tmp_path.iterdir()):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    assert_whole(io.read(tmp_path))


@pytest.mark.parametrize("suffix", SAVERS)
def test_a_truncated_or_oversized_file_is_refused_on_opening(tmp_path, suffix):
    values = np.random.default_rng(0).random((8, 40, 40), np.float32)
    SAVERS[suffix](path := tmp_path / f"a.{suffix}", values)
    with pytest.raises(LimitError):
        io.read(path, limits=io.ReadLimits(max_bytes=values.nbytes - 1))
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="truncated"):
        io.read(path)


@pytest.mark.parametrize("suffix", ["fits", "edf"])
@pytest.mark.parametrize("code", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_number_type(tmp_path, suffix, code):
    values = (PROJECTIONS % 200 - 100 * (code[0] != "u") + 0.0).clip(-100, 120).astype(code)
    SAVERS[suffix](tmp_path / f"a.{suffix}", values)
    assert np.array_equal(io.read(tmp_path, "scan").projections[:], values)


def test_fits_scaling_blanks_and_extensions(tmp_path):
    images = [fits.ImageHDU(frame.astype("i2")) for frame in PROJECTIONS]
    for image in images:
        image.header.update(BSCALE=0.5, BZERO=10, BLANK=int(PROJECTIONS[0, 0, 0]))
    table = fits.BinTableHDU.from_columns([fits.Column("t", "E", array=np.arange(900))])
    mask = fits.ImageHDU(np.ones((5, 7), "u1"), name="MASK")
    fits.HDUList([fits.PrimaryHDU(), table, *images, mask]).writeto(path := tmp_path / "a.fits")
    scan = io.read(path, "scan")
    expected = np.where(PROJECTIONS[0, 0, 0] == PROJECTIONS, np.nan, PROJECTIONS / 2 + 10)
    np.testing.assert_array_equal(scan.projections[:], expected)
    assert "passed over 1 more" in scan.notes[0]


def test_tile_compressed_fits_is_named(tmp_path):
    fits.CompImageHDU(PROJECTIONS[0]).writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match="funpack"):
        io.read(tmp_path)


def test_edf_in_either_byte_order(tmp_path):
    fields = "ByteOrder = HighByteFirst ;\r\nDataType = UnsignedShort;\r\nDim_1=7;\r\nDim_2=5;"
    header = f"{{\r\n{fields}".ljust(1022) + "}\n"
    (tmp_path / "a.edf").write_bytes(header.encode() + PROJECTIONS[0].astype(">u2").tobytes())
    assert np.array_equal(io.read(tmp_path, "volume").voxels[0], PROJECTIONS[0])


def test_mrc_voxel_size_axes_and_extended_header(tmp_path):
    with mrcfile.new(path := tmp_path / "a.mrc", PROJECTIONS.astype(">f4")) as file:
        file.voxel_size = (100, 200, 300)
        file.set_extended_header(np.zeros(64, "V8"))
    volume = io.read(path)
    assert np.array_equal(volume.voxels[:], PROJECTIONS)
    assert volume.spacing_mm == (3e-5, 2e-5, 1e-5)
    assert io.read(path, "scan").geometry == {"pixel_mm": 1e-5, "row_mm": 2e-5}
    with mrcfile.open(path, "r+") as file:
        file.header.mapc, file.header.mapr, file.header.maps = 2, 3, 1
    assert np.array_equal(io.read(path).voxels[:], PROJECTIONS.transpose(1, 2, 0))


@pytest.mark.parametrize(("flags", "value"), [(0, 200), (1, -56)])
def test_imod_says_whether_bytes_are_signed(tmp_path, flags, value):
    samples.mrc(path := tmp_path / "a.mrc", np.full((2, 3, 3), -56, np.int8))
    content = bytearray(path.read_bytes())
    content[152:160] = b"IMOD" + flags.to_bytes(4, "little")
    path.write_bytes(content)
    assert (io.read(path, "volume").voxels[:] == value).all()


@pytest.mark.parametrize(
    ("dtype", "stored"),
    [("uint16", "<u2"), ("UInt16 BE", ">u2"), (">u2", ">u2"), (np.uint16, "u2")],
)
def test_headerless_files_are_read_as_stated(tmp_path, dtype, stored):
    save_scan(
        tmp_path, "raw", lambda path, v: path.write_bytes(b"BM6" + v.astype(stored).tobytes())
    )
    (tmp_path / "angles.txt").write_text("\n".join(map(str, samples.ANGLES)))
    scan = io.read(tmp_path, raw=RAW | {"dtype": dtype, "offset": 3})
    assert_whole(scan)
    assert scan.geometry["angles_deg"] == list(samples.ANGLES)


def test_one_headerless_stack_takes_flats_of_another_length(tmp_path):
    for name, values in (("scan", PROJECTIONS), ("flat", FLATS), ("dark", DARKS)):
        values.tofile(tmp_path / f"{name}.bin")
    assert_whole(io.read(tmp_path, raw=RAW | {"shape": (12, 5, 7)}))


def test_pixels_that_look_like_text_are_still_pixels(tmp_path):
    (tmp_path / "a.raw").write_bytes(b"1234567" * 5)
    volume = io.read(tmp_path, "volume", raw=RAW | {"dtype": "uint8"})
    assert volume.voxels[0, 0].tolist() == list(b"1234567")


def test_the_refusal_of_headerless_files_points_to_the_option(tmp_path):
    save_scan(tmp_path, "raw", lambda path, frame: frame.tofile(path))
    (tmp_path / "preview.png").write_bytes(io.png.png(np.eye(9)))
    with pytest.raises(InputError, match=r"read\.scan\.raw") as refusal:
        tomoserve.run(tmp_path, {"method": {"name": "fbp"}})
    assert refusal.value.field == "read.scan.raw"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dtype": "uint8"}, r"has 70 bytes.*make 35.*\[2, 5, 7\] would fit"),
        ({"shape": [5, 8]}, "has 70 bytes"),
        ({"dtype": "object"}, "dtype must be"),
        ({"shape": "5x7"}, "state one file's shape"),
        ({"shape": [1 << 40, 1 << 40]}, "more than the limit"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused(tmp_path, changes, message):
    save_scan(tmp_path, "raw", lambda path, frame: frame.tofile(path))
    with pytest.raises(InputError, match=message):
        io.read(tmp_path, raw=RAW | changes)


def test_one_short_file_among_headerless_ones_is_named(tmp_path):
    save_scan(tmp_path, "raw", lambda path, frame: frame.tofile(path))
    (tmp_path / "p11.raw").write_bytes(b"")
    with pytest.raises(InputError, match=r"p11\.raw has 0 bytes"):
        io.read(tmp_path, raw=RAW)


def test_files_in_an_archive_keep_no_decompressor(tmp_path):
    files = {f"p{number}.raw": bytes(1 << 16) for number in range(200)}
    path = samples.pack(tmp_path / "a.zip", files)
    stack = io.read(path, "scan", raw={"shape": [256, 256], "dtype": "u1"}).projections
    tracemalloc.start()
    assert not stack[:, 3].any()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 4000 * len(files)
