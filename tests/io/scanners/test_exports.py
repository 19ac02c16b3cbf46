"""Each vendor's folder, from the command line to a volume."""

import json
import shutil

import numpy as np
import pytest
import tifffile

from testkit.command import succeed, tomoserve
from testkit.exports import VENDORS, Rig, nikon, phoenix, skyscan
from tomoserve import io

RIG = Rig(shift=2.6)
EVERY_VENDOR = pytest.mark.parametrize("vendor", VENDORS)


def assert_is_phantom(volume, rig=RIG, most_error=0.08):
    """The large ball's size and attenuation are right within 2%, and each small one is in place."""
    assert volume.spacing_mm == pytest.approx([rig.voxel] * 3, rel=0.02)
    sides = zip(volume.shape, volume.spacing_mm, strict=True)
    z, y, x = np.meshgrid(*(mm * (np.arange(n) - (n - 1) / 2) for n, mm in sides), indexing="ij")
    near = np.abs(z) < 0.2 * rig.rows * rig.voxel
    values, places = volume.array[near], np.stack([x, -y, z], -1)[near]
    depths = [
        (ball[3] - np.linalg.norm(places - ball[:3], axis=1)) / rig.voxel for ball in rig.balls
    ]
    truth = sum(b[4] * np.clip(d + 0.5, 0, 1) for b, d in zip(rig.balls, depths, strict=True))
    plain = (depths[0] > 2) & (np.max(depths[1:], axis=0) < -2)
    assert values[plain].mean() == pytest.approx(value := rig.balls[0][4], rel=0.02)
    assert np.sqrt((values > value / 2).sum() / (truth > value / 2).sum()) == pytest.approx(1, 0.02)
    inside = depths[0] > -3
    assert np.linalg.norm((values - truth)[inside]) < most_error * np.linalg.norm(truth)


@EVERY_VENDOR
def test_a_folder_reconstructs_with_no_geometry_typed(vendor, tmp_path):
    VENDORS[vendor](tmp_path / "scan", RIG)
    ended = succeed("run", tmp_path / "scan", "-o", tmp_path / "out.tif", "-q")
    assert_is_phantom(io.read(tmp_path / "out.tif"))
    assert "not stated" not in ended.err
    assert "open beam" not in ended.err


@EVERY_VENDOR
def test_a_stage_may_turn_against_the_first_guess(vendor, tmp_path):
    VENDORS[vendor](tmp_path / "scan", RIG, turn=-1)
    succeed("run", tmp_path / "scan", "-o", tmp_path / "out.tif")
    assert_is_phantom(io.read(tmp_path / "out.tif"))


@pytest.mark.parametrize(
    ("write", "fields"),
    [
        (nikon, {"ObjectOffsetX": -RIG.shift * RIG.voxel, "ObjectRoll": 2.5}),
        (phoenix, {"Geometry": {"CalibValue": -RIG.shift}}),
    ],
)
def test_the_data_overrule_a_wrong_axis(write, fields, tmp_path):
    write(tmp_path / "scan", RIG, **fields)
    succeed("run", tmp_path / "scan", "-o", tmp_path / "out.tif")
    assert_is_phantom(io.read(tmp_path / "out.tif"))


def test_the_headers_air_level_is_taken_over_that_of_the_edges(tmp_path):
    header = nikon(tmp_path / "scan", Rig(views=24, rows=4, columns=24))
    for path in header.parent.glob("*_0*.tif"):
        tifffile.imwrite(path, tifffile.imread(path) // 2)
    succeed("run", header, "-o", tmp_path / "a.npy", "--report", report := tmp_path / "r.json")
    assert json.loads(report.read_text())["job"]["preprocess"]["open_beam"] == 60000


def test_a_short_scan_reconstructs(tmp_path):
    skyscan(tmp_path / "scan", RIG, turn=-1, span=204, **{"Rotation Direction": "CW"})
    succeed("run", tmp_path / "scan", "-o", tmp_path / "out.tif")
    assert_is_phantom(io.read(tmp_path / "out.tif"))


@EVERY_VENDOR
def test_folder_header_and_zip_are_one_scan_here_and_on_a_server(vendor, tmp_path, service):
    header = VENDORS[vendor](folder := tmp_path / "scan", Rig(views=24, rows=8, columns=24))
    packed = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "scan")
    whole = io.read(folder)
    for given in (header, packed):
        scan = io.read(given)
        assert (scan.format, scan.geometry) == (vendor, whole.geometry)
        np.testing.assert_array_equal(scan.projections[:], whole.projections[:])
    succeed("run", folder, "-o", here := tmp_path / "here.npy")
    for given in (folder, header, packed):
        succeed("run", given, "-o", there := tmp_path / "there.npy", "--server", service.url)
        np.testing.assert_allclose(np.load(there), np.load(here), atol=1e-4)


@EVERY_VENDOR
def test_inspect_shows_what_was_read_and_convert_keeps_it(vendor, tmp_path):
    header = VENDORS[vendor](tmp_path / "scan")
    shown = json.loads(succeed("inspect", header, "--json").out)["read"]
    assert shown["format"] == vendor
    lengths = [shown["stated"][name] for name in ("source_to_axis_mm", "source_to_detector_mm")]
    assert [*lengths, shown["stated"]["pixel_mm"]] == pytest.approx([60, 240, 0.4])
    assert shown["stated"].get("guessed") == (None if vendor == "rtk" else ["direction"])
    succeed("convert", header, "-o", tmp_path / "scan.h5")
    assert io.describe(io.read(tmp_path / "scan.h5"))["stated"] == shown["stated"]


@pytest.mark.parametrize("vendor", ["nikon", "skyscan", "phoenix", "rtk"])
def test_a_header_without_its_projections_says_what_is_missing(vendor, tmp_path):
    alone = shutil.copy(VENDORS[vendor](tmp_path / "scan"), tmp_path)
    assert "none came with it" in tomoserve("run", alone, "-o", tmp_path / "out.tif").err
