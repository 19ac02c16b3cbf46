import numpy as np
import pytest

from testkit.exports import TINY, Rig, compound, zeiss, zeiss_streams
from tomoserve import io
from tomoserve.errors import InputError

ANGLES = [0, 90, 180, 270]
FRAMES = TINY.counts(np.array(ANGLES), 9000)


def test_shifts_are_undone_after_the_flat_in_any_slab(tmp_path):
    rig = Rig(views=8)
    scan = io.read(zeiss(tmp_path, rig))
    whole = scan.projections[:]
    still = np.exp(-rig.integrals(np.array(scan.geometry["angles_deg"])))
    assert np.abs(whole - still)[:, 1:-1].mean() < 3e-4
    np.testing.assert_array_equal(scan.projections[1::2, 5:9, 3::4], whole[1::2, 5:9, 3::4])
    assert "passed over chip_Drift.txrm" in io.read(tmp_path).notes[0]


def test_one_file_a_view_with_references_beside_them(tmp_path):
    for k, (frame, angle) in enumerate(zip(FRAMES, ANGLES, strict=True)):
        compound(tmp_path / f"cell_{k + 8}.xrm", zeiss_streams(TINY, [frame], [angle]))
        compound(tmp_path / f"ref_{k}.xrm", zeiss_streams(TINY, [0 * frame + 9000], [0]))
    compound(tmp_path / "notes.xls", {"Workbook": b"sums"})
    scan = io.read(tmp_path)
    np.testing.assert_array_equal(scan.projections[:], FRAMES)
    assert (scan.flats[:] == 9000).all()
    assert scan.geometry["angles_deg"] == [0, -90, -180, -270]


def test_a_reconstruction_is_a_volume_and_gives_way_to_its_scan(tmp_path):
    volume = io.read(compound(tmp_path / "a_recon.txm", zeiss_streams(TINY, FRAMES, [0] * 4)))
    np.testing.assert_array_equal(volume.array, FRAMES)
    assert volume.spacing_mm == pytest.approx([0.1] * 3)
    compound(tmp_path / "a.txrm", zeiss_streams(TINY, FRAMES, ANGLES))
    assert io.read(tmp_path).geometry["beam"] == "cone"
    assert io.read(tmp_path, "volume").shape == FRAMES.shape


def test_a_truncated_file_is_refused_on_opening(tmp_path):
    path = zeiss(tmp_path)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(InputError, match=r"chip\.txrm is truncated"):
        io.read(path)


def test_real_files(real_data):
    scan = io.read(folder := real_data("scanner-files/zeiss"))
    assert scan.geometry["beam"] == "parallel"
    assert scan.geometry["pixel_mm"] == pytest.approx(0.15579e-3, rel=1e-4)
    assert scan.geometry["angles_deg"] == pytest.approx(np.linspace(45, -45, 7), abs=0.05)
    assert (scan.projections[:].shape, scan.flats) == ((7, 256, 256), None)
    single = io.read(folder / "test_chip00.xrm")
    assert single.projections.shape == single.flats.shape == (1, 512, 512)
    # As olefile reads them.
    assert (single.projections[:].sum(), single.flats[:].sum()) == (11192542, 77982600)
