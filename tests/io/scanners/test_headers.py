"""What each vendor's header says, and what it declares that cannot be done."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from testkit import exports
from testkit import sample_files as samples
from testkit.exports import TINY, nikon, phoenix, skyscan
from tomoserve import io
from tomoserve.errors import InputError, LimitError
from tomoserve.io.scanners.headers import Header
from tomoserve.io.scanners.nikon import declared
from tomoserve.io.upload.files import File

SAVED = {
    "UTF-16": lambda text: text.encode("utf-16"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "code page": lambda text: f"; Gr\xf6\xdfe\r\n{text}".replace("(um)", "(\xb5m)").encode(
        "cp1252"
    ),
    "decimal commas": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text).encode(),
    "upper case": lambda text: text.upper().encode(),
    "padded": lambda text: text.replace("=", " = ").replace("\r\n", " \n\n  ").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("write", [nikon, skyscan, phoenix])
def test_a_header_may_be_saved_in_any_way(write, saved, tmp_path):
    write(tmp_path)
    clean = io.describe(io.read(tmp_path))
    for path in (path for path in tmp_path.iterdir() if path.suffix != ".tif"):
        path.write_bytes(SAVED[saved](path.read_bytes().decode()))
    assert io.describe(io.read(tmp_path)) == clean


@pytest.mark.parametrize(
    ("write", "fields", "words"),
    [
        (nikon, {"SrcToObject": "far"}, "line 6 .* SrcToObject must be a number"),
        (nikon, {"SrcToDetector": ""}, "states no SrcToDetector"),
        (nikon, {"DetectorPixelsX": 12}, "6 x 12 pixels, but .* 6 x 6"),
        (nikon, {"Projections": 2}, "numbered from 1 to 4"),
        (nikon, {"ObjectTilt": 30}, "leans 30 degrees"),
        (skyscan, {"Scanning Trajectory": "SPIRAL"}, "spiral"),
        (phoenix, {"Helixscan": {"Active": 1}}, "helical"),
    ],
)
def test_what_cannot_be_read_is_named_and_can_be_read_plainly(write, fields, words, tmp_path):
    write(tmp_path, **fields)
    with pytest.raises(InputError, match=words):
        io.read(tmp_path, "scan")
    name = {nikon: "rock 7_*.tif", skyscan: "tooth_*.tif", phoenix: "frog*.tif"}[write]
    assert io.read(tmp_path, "scan", array=name).format == "tiff"


@pytest.mark.parametrize(
    ("write", "fields", "words"),
    [
        (nikon, {"CoefX2": 0.2}, "polynomial .* is not applied"),
        (nikon, {"ObjectTilt": 0.3}, "not corrected"),
        (skyscan, {"Number Of Horizontal Offset Positions": 2}, "stitched"),
        (skyscan, {"Flat Field Correction": "OFF"}, "not flat-field corrected"),
        (phoenix, {"Multiscan": {"Active": 1}}, "one part of a multiscan"),
        (phoenix, {"VSensor": {"NumTiles": 2}}, "stitched"),
    ],
)
def test_what_is_left_undone_is_named(write, fields, words, tmp_path):
    assert not io.read(write(tmp_path / "plain")).notes
    (note,) = io.read(write(tmp_path / "other", **fields)).notes
    assert re.search(words, note)


def test_the_parts_of_a_stacked_scan_are_offered(tmp_path):
    for part in ("fish~00", "fish~01"):
        header = skyscan(tmp_path, prefix=part, **{"Number of connected scans": 2})
    shutil.copy(header, tmp_path / "fish_all.log")
    with pytest.raises(io.Ambiguous, match="connected scans, stacked") as refusal:
        io.read(tmp_path)
    assert refusal.value.candidates == ["fish~00.log", "fish~01.log"]
    assert "fish~01 is one of 2 connected scans" in io.read(tmp_path, array="fish~01").notes[0]


def test_reconstructed_slices_beside_their_log_are_images(tmp_path):
    (folder := tmp_path / "rec").mkdir()
    shutil.copy(skyscan(tmp_path / "proj"), folder / "tooth_2_rec.log")
    for number in range(3):
        samples.tiff(folder / f"tooth_2_rec{number:08}.tif", np.ones((9, 9), "u1"), metadata=None)
    assert io.read(folder).shape == io.read(folder, "volume").shape == (3, 9, 9)
    assert io.read(tmp_path).format == "skyscan"


@pytest.mark.parametrize("write", [nikon, skyscan, phoenix, exports.rtk])
def test_an_empty_header_is_named(write, tmp_path):
    (header := write(tmp_path)).write_bytes(b"")
    for other in ("tooth_2_rec.log", "tooth_2_spr0.tif"):
        (tmp_path / other).unlink(missing_ok=True)
    try:
        said = " ".join(io.read(tmp_path, "scan").notes)
    except InputError as error:
        said = str(error)
    assert re.search(f"{header.name} (is empty|states no)", said)


def test_a_header_is_not_applied_to_other_axes(tmp_path):
    assert io.read(nikon(tmp_path), axis_order="views, rows, columns").format == "nikon"
    with pytest.raises(InputError, match="gives the order"):
        io.read(tmp_path, axis_order="view,column,row")


def test_files_under_another_name_than_the_headers_are_found(tmp_path):
    scan = io.read(nikon(tmp_path / "nikon", Name="\u0160\xe2 7"))
    assert "rock 7*.tif were read" in scan.notes[0]
    phoenix(folder := tmp_path / "phoenix").rename(folder / "copy.pca")
    assert io.read(folder).geometry["angles_deg"] == [0, 90, 180, 270, 360]


def test_a_rounded_step_still_closes_the_turn(tmp_path):
    scan = io.read(skyscan(tmp_path, replace(TINY, views=7), **{"Image Pixel Size (um)": ""}))
    assert scan.geometry["angles_deg"] == pytest.approx(np.linspace(0, 360, 8), abs=1e-9)
    assert (scan.geometry["pixel_mm"], scan.open_beam) == (0.4, 57000)


def test_logged_angles_are_used_and_a_missing_file_moves_no_other(tmp_path):
    header = nikon(tmp_path, angles=np.array([0, 91, 179, 272, 359.9]), InputFolderName="raw")
    (tmp_path / "raw/rock 7_0001.tif").unlink()
    scan = io.read(header)
    assert scan.geometry["angles_deg"] == [-91, -179, -272]
    assert "1 of the 4 projections" in scan.notes[0]
    heading = "Projections\tFrames\r\n4\t1\r\nProjection\tAngle(deg)\tTime(s)\r\n"
    rows = "".join(f"{k + 1}\t{-92 * k}\t{k}\r\n" for k in range(4))
    (tmp_path / "_ctdata.txt").write_text(heading + rows)
    assert io.read(header).geometry["angles_deg"] == [-92, -184, -276]


@pytest.mark.parametrize(
    "fields", [{"CentreOfRotationTop": 0.4, "CentreOfRotationBottom": 0.4}, {"ObjectOffsetX": 0.1}]
)
def test_a_stated_axis_is_a_first_guess(tmp_path, fields):
    scan = io.read(nikon(tmp_path, **fields))
    assert scan.geometry["axis_column"] == pytest.approx(3.5)
    assert scan.guessed == {"direction", "axis_column"}


@pytest.mark.parametrize("write", exports.VENDORS.values())
@pytest.mark.parametrize("limit", [{"max_bytes": 200}, {"max_files": 3}, {"max_decoded_bytes": 50}])
def test_limits_hold_for_what_a_header_brings_with_it(write, limit, tmp_path):
    with pytest.raises(LimitError):
        io.read(write(tmp_path), limits=io.ReadLimits(**limit))


def test_a_real_nikon_header(real_data):
    said = declared(
        header := Header(File.on_disk(real_data("scanner-files/nikon/settings.xtekct")))
    )
    voxel = said.pixel_mm * said.source_to_axis_mm / said.source_to_detector_mm
    assert voxel == pytest.approx(header.number("XTekCT", "VoxelSizeX"))
    assert (said.views, said.rows, said.columns, said.open_beam) == (3142, 2000, 2000, 60000)
    assert said.views * said.step_deg == pytest.approx(360, abs=0.01)
    assert (said.prefix, said.axis_shift, said.notes) == ("SNO20160707_R02_01_Cu025_", 0, [])
