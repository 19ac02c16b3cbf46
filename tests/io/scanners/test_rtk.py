import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

import tomoserve
from testkit import sample_files as samples
from testkit.exports import TINY, Rig, rtk
from testkit.iterative import relative
from tomoserve import Grid, io
from tomoserve.errors import InputError
from tomoserve.io.scanners.rtk import read_orbit
from tomoserve.io.upload.files import File
from tomoserve.phantoms import Ellipsoid, Phantom

FIELDS = ("ProjectionOffsetX", "ProjectionOffsetY", "SourceOffsetX", "SourceOffsetY")
FIELDS += ("InPlaneAngle", "OutOfPlaneAngle")


def assert_matrices_follow(path):
    """Points fall on the images where the file's own matrices put them, by way of our vectors."""
    texts = [matrix.text.split() for matrix in ElementTree.parse(path).iter("Matrix")]
    stated = np.array(texts, float).reshape(-1, 3, 4)
    orbit = read_orbit(File.on_disk(path), io.ReadLimits())
    np.testing.assert_allclose(orbit.matrices(), stated, rtol=1e-9, atol=1e-6)
    source, middle, *steps = orbit.vectors(np.zeros(2), np.eye(2)).reshape(-1, 4, 3).swapaxes(0, 1)
    for x, y, z in np.random.default_rng(0).uniform(-20, 20, (3, 3)):
        wanted = stated @ [x, z, -y, 1]
        sides = np.stack([*steps, source - [x, y, z]], axis=2)
        found = np.linalg.solve(sides, (source - middle)[..., None])[:, :2, 0]
        np.testing.assert_allclose(found, wanted[:, :2] / wanted[:, 2:], atol=1e-6)
    return len(stated)


def test_every_field_gives_the_matrices(tmp_path):
    values = np.random.default_rng(0).uniform(-9, 9, (len(FIELDS), TINY.views))
    assert assert_matrices_follow(rtk(tmp_path, **dict(zip(FIELDS, values, strict=True)))) == 4


@pytest.mark.parametrize("name", ["elekta", "varian"])
def test_real_files_give_their_own_matrices(real_data, name):
    assert assert_matrices_follow(real_data(f"scanner-files/rtk/geometry_{name}.xml")) > 600


def test_a_matrix_that_contradicts_its_fields_is_refused(tmp_path):
    path = rtk(tmp_path)
    path.write_text(re.sub("<GantryAngle>190", "<GantryAngle>191", path.read_text()))
    with pytest.raises(InputError, match="matrix of projection 2"):
        io.read(tmp_path)


def test_the_projections_are_the_array_that_fits_and_no_other_is_sent(tmp_path):
    header = rtk(tmp_path)
    samples.metaimage(tmp_path / "fdk.mha")
    assert io.read(tmp_path).projections.shape == io.read(header).projections.shape == (4, 6, 6)
    assert io.companions(header) == [tmp_path / "projections.mha"]
    assert io.read(tmp_path, "volume", array="fdk.mha").shape == samples.PROJECTIONS.shape


@pytest.mark.parametrize(
    ("name", "views", "to_detector"), [("elekta", 691, 1536), ("varian", 895, 1500)]
)
def test_a_real_orbit_goes_with_centred_images(real_data, tmp_path, name, views, to_detector):
    shutil.copy(real_data(f"scanner-files/rtk/geometry_{name}.xml"), tmp_path)
    fields = {"DimSize": f"128 4 {views}", "ElementSpacing": "3.2 3.2 1", "Offset": "-203.2 -4.8 0"}
    (tmp_path / "p.mha").write_bytes(samples.metaimage_header(**fields) + bytes(1024 * views))
    scan = io.read(tmp_path)
    assert not scan.notes and np.shape(scan.geometry["vectors"]) == (views, 12)
    assert scan.geometry["source_to_detector_mm"] == to_detector
    assert abs(np.ptp(scan.geometry["angles_deg"]) - 360) < 2
    shift_mm = 3.2 * (scan.geometry["axis_column"] - 63.5)
    assert shift_mm == pytest.approx({"elekta": 116, "varian": 160}[name], abs=1.5)


def test_a_shifting_offset_detector_is_used_as_measured(tmp_path):
    rig = Rig(shift=-20)
    sway = np.sin(np.linspace(0, 9, rig.views))
    rtk(tmp_path, rig, ProjectionOffsetX=sway, ProjectionOffsetY=sway[::-1], InPlaneAngle=sway)
    grid = Grid(shape=(6, 72, 72), voxel_mm=rig.voxel)
    balls = [Ellipsoid(value, (r, r, r), (z, y, x)) for x, y, z, r, value in rig.balls]
    truth, job = Phantom(balls).sample(grid, 2), {"method": {"name": "fbp"}, "grid": grid}
    measured = tomoserve.run(tmp_path, job)
    assert not measured.report["warnings"]
    assert relative(measured.array, truth) < 0.1
    mean = tomoserve.run(tmp_path, job | {"geometry": {"axis_column": 15.5}})
    assert any("vectors are not used" in said for said in mean.report["warnings"])
    assert relative(mean.array, truth) > 1.5 * relative(measured.array, truth)
