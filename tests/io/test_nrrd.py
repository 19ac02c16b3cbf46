"""NRRD, against pynrrd in both directions."""

import nrrd
import numpy as np
import pytest

from testkit import sample_files as samples
from testkit.sample_files import PROJECTIONS
from tomoserve import io
from tomoserve.data import Placement, Volume
from tomoserve.errors import InputError


@pytest.mark.parametrize("space", ["RAS", "right-anterior-superior"])
@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
def test_the_place_is_turned_into_lps(tmp_path, name, space):
    fields = {"space": space, "space directions": np.diag([2, 3, 4]), "space origin": [5, 6, 7]}
    samples.nrrd_file(tmp_path / name, PROJECTIONS.astype(">i2"), **fields)
    volume = io.read(tmp_path / name)
    assert np.array_equal(volume.voxels[:], PROJECTIONS)
    assert volume.spacing_mm == (4, 3, 2)
    assert volume.placement.positions_mm[1].tolist() == [-5, -6, 11]
    assert volume.placement.x_direction == (-1, 0, 0)
    assert len(io.companions(tmp_path / name)) == name.endswith("nhdr")


def test_spacings_in_their_units(tmp_path):
    samples.nrrd_file(tmp_path / "a.nrrd", spacings=[2, 2, 5], units=["um", "um", "um"])
    assert io.read(tmp_path).spacing_mm == (0.005, 0.002, 0.002)


def test_phases_on_the_fastest_axis_and_colours(tmp_path):
    phases = np.stack([PROJECTIONS, PROJECTIONS + 1])
    fields = {"space": "LPS", "space directions": [[np.nan] * 3, *np.diag([1.0, 2, 3])]}
    values, path = np.moveaxis(phases, 0, -1), tmp_path / "a.nrrd"
    samples.nrrd_file(path, values, kinds=["list", *["domain"] * 3], **fields)
    assert np.array_equal(io.read(path).voxels[:], phases)
    assert io.read(path).spacing_mm == (3, 2, 1)
    samples.nrrd_file(path, values, kinds=["RGB-color", *["domain"] * 3], **fields)
    with pytest.raises(InputError, match="one value a voxel"):
        io.read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("skips", ["byte skip: -1", "line skip: 1\r\nbyte skip: 2"])
def test_a_header_typed_on_windows_for_a_foreign_file(tmp_path, skips, encoding):
    (tmp_path / "größe 1.dat").write_bytes(b"title\n.." + PROJECTIONS.tobytes())
    lines = ["NRRD0001", "Type: unsigned short", "dimension: 3", "sizes: 7 5 12", "endian: little"]
    lines += ["encoding: raw", skips, "spacings:=none", "data file: größe 1.dat"]
    (tmp_path / "a.nhdr").write_bytes("\r\n".join(lines).encode(encoding))
    assert np.array_equal(io.read(tmp_path).voxels[:], PROJECTIONS)


@pytest.mark.parametrize("phases", [(), (2,)])
def test_what_is_written_opens_in_pynrrd_with_its_tilt(tmp_path, phases):
    values = np.random.default_rng(0).random((*phases, 4, 5, 6), np.float32)
    placement = Placement(positions_mm=[7, 8, 9] + np.arange(4)[:, None] * [0, 0.5, 2])
    volume = Volume(voxels=values, spacing_mm=(2, 0.25, 0.5), unit="HU", placement=placement)
    path = tmp_path / "a.nrrd"
    assert io.write(volume, path) == []
    theirs, header = nrrd.read(str(path), index_order="C")
    assert np.array_equal(theirs, values)
    assert header["space directions"][:3].tolist() == [[0.5, 0, 0], [0, 0.25, 0], [0, 0.5, 2]]
    back = io.read(path)
    assert np.array_equal(back.voxels[:], values)
    assert (back.unit, back.spacing_mm) == ("HU", volume.spacing_mm)
    np.testing.assert_allclose(back.placement.positions_mm, placement.positions_mm)
