"""Which file is which view, and what lies beside the projections."""

import h5py
import numpy as np
import pytest
import scipy.io

from testkit import sample_files as samples
from testkit.command import succeed
from tomoserve import io
from tomoserve.errors import InputError
from tomoserve.resolve import resolve_scan
from tomoserve.spec.geometry import GeometrySpec, GridSpec

VIEWS = np.random.default_rng(0).integers(100, 4000, (40, 3, 16)).astype(np.uint16)
EVEN = np.arange(40) * 4.5
GOLDEN = np.arange(40) * 90 * (5**0.5 - 1) % 180


def save(folder, name="p_{k:03}.tif", angles=EVEN, views=VIEWS):
    folder.mkdir(exist_ok=True)
    for k, (view, angle) in enumerate(zip(views, angles, strict=False)):
        samples.tiff(
            folder / (name(k, angle) if callable(name) else name.format(k=k, a=angle)), view
        )
    return folder


def resolved(scan, angles):
    setup = resolve_scan(GeometrySpec(angles_deg=list(angles)), GridSpec(), scan)
    return setup.geometry.angles_deg, " ".join(setup.warnings)


@pytest.mark.parametrize(
    ("name", "angles"),
    [
        ("rock_{a:.4f}_{k:03}.tif", GOLDEN),
        ("rock_{k:03}_{a:+07.2f}deg.tif", EVEN - 90),
        ("rock{a:.1f}_{k}.tif", 90 - EVEN),
        ("s2_angle{a:.0f}_n{k}_40kV.tif", 39.0 - np.arange(40)),
        ("tilt[{a:.2f}] {k}.tif", GOLDEN - 90),
        ("{a:.0f}deg_{k:04}.tif", np.arange(40) * 37 % 90),
        ("view_{a:.1f}.tif", EVEN - 45),
        (lambda k, a: f"p_{np.radians(a):.5f}rad_{2 * k}.tif", GOLDEN),
        (lambda k, a: f"p_{a:.2f}deg_{k}".replace(".", "p") + ".tif", GOLDEN),
        (lambda k, a: f"p_{a:.2f}_{k}".replace(".", ",") + ".tif", GOLDEN),
    ],
)
def test_the_counter_gives_the_order_and_the_names_give_the_angles(tmp_path, name, angles):
    scan = io.read(save(tmp_path, name, angles))
    np.testing.assert_array_equal(scan.projections[:], VIEWS)
    assert scan.geometry["angles_deg"] == pytest.approx(angles, abs=0.006)
    used, said = resolved(scan, angles)
    assert (used == angles).all()
    assert "name" not in said


@pytest.mark.parametrize(
    "name",
    [
        "scan_360deg_{k}.tif",
        "angle_{k:03}.tif",
        lambda k, a: f"p_{1200 + 7 * k % 5}ms_{k}.tif",
        lambda k, a: f"p_{20 - 0.01 * k:.2f}C_{k}.tif",
        lambda k, a: f"{99999 - k**3}_{k}.tif",
    ],
)
def test_other_numbers_in_a_name_are_no_angles_and_no_counter(tmp_path, name):
    scan = io.read(save(tmp_path, name), "scan")
    np.testing.assert_array_equal(scan.projections[:], VIEWS)
    assert "angles_deg" not in scan.geometry


def test_even_angles_that_were_rounded_in_the_names_are_even_again(tmp_path):
    scan = io.read(save(tmp_path, "p_{k}_{a:.0f}deg.tif", angles := np.arange(40) * 4.4))
    assert scan.geometry["angles_deg"] == pytest.approx(angles, abs=0.06)


def test_a_list_is_checked_against_the_names(tmp_path):
    scan = io.read(save(tmp_path, "rock_{a:.2f}deg.tif", GOLDEN))
    used, said = resolved(scan, GOLDEN)
    np.testing.assert_array_equal(used, np.sort(GOLDEN))
    assert "in another order" in said
    used, said = resolved(scan, 2 * EVEN)
    np.testing.assert_array_equal(used, 2 * EVEN)
    assert "differs from the angles in the files' names: view 1" in said
    np.savetxt(tmp_path / "angles.txt", GOLDEN)
    (tmp_path / "rock_0.00deg.tif").unlink()
    assert io.read(tmp_path).geometry["angles_deg"] == sorted(GOLDEN)[1:]


def test_two_cameras_are_two_series(tmp_path):
    for camera in (1, 2):
        save(tmp_path, f"p{{k}}_cam{camera}.tif", views=VIEWS + camera)
    np.testing.assert_array_equal(io.read(tmp_path, array="p*_cam2.tif").projections[:], VIEWS + 2)


def test_an_interrupted_scan_is_joined_in_the_order_given(tmp_path, service):
    parts = [tmp_path / name for name in ("monday", "friday", "saturday")]
    for part, views in zip(parts, np.split(VIEWS, [25, 31]), strict=True):
        save(part, views=views)
    flats = save(tmp_path / "flats", views=VIEWS[:2] + 5000)
    for scan in (io.read([*parts, flats]), io.read(tmp_path, array="monday + friday + saturday")):
        np.testing.assert_array_equal(scan.projections[:], VIEWS)
        np.testing.assert_array_equal(scan.flats[:], VIEWS[:2] + 5000)
        assert "joined, in this order, as one scan of 40 views" in scan.notes[-1]
    with pytest.raises(io.Ambiguous, match="parts of one scan"):
        io.read(tmp_path)
    succeed("run", *parts, "-o", tmp_path / "here.npy")
    succeed("run", *parts, "-o", tmp_path / "there.npy", "--server", service.url)
    np.testing.assert_allclose(np.load(tmp_path / "there.npy"), np.load(tmp_path / "here.npy"))


def test_a_list_for_all_views_joins_numbered_folders(tmp_path):
    save(tmp_path / "run2", views=VIEWS[:16]), save(tmp_path / "run10", views=VIEWS[16:])
    np.savetxt(tmp_path / "angles.txt", EVEN)
    scan = io.read(tmp_path)
    np.testing.assert_array_equal(scan.projections[:], VIEWS)
    assert scan.geometry["angles_deg"] == list(EVEN)


def test_parts_bring_their_own_angles_and_whole_scans_are_not_joined(tmp_path):
    paths = [tmp_path / f"part{k}.npz" for k in range(3)]
    for path, part in zip(paths, (np.s_[:9], np.s_[9:], np.s_[9:]), strict=True):
        np.savez(path, proj=VIEWS[part], angles=EVEN[part])
    assert io.read(paths[:2]).geometry["angles_deg"] == list(EVEN)
    with pytest.raises(InputError, match="same angles"):
        io.read(paths[1:])


def test_files_that_could_have_been_the_scan_are_counted(tmp_path):
    save(tmp_path)
    (tmp_path / "settings.bin").write_bytes(bytes(300))
    assert not io.read(tmp_path, "scan").notes
    (tmp_path / "p_039.tif").write_bytes(b"")
    assert "passed over 1 file that is damaged" in io.read(tmp_path, "scan").notes[0]
    for k in range(9):
        (tmp_path / f"frame{k}.his").write_bytes(b"\0p" + VIEWS[k].tobytes())
    assert "passed over 10 files" in io.read(tmp_path, "scan").notes[0]


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        *(
            (name, np.pi / 180)
            for name in ("anglesRad", "ANGLESRAD", "thetaInRadians", "CTAnglesRad")
        ),
        ("angles_mrad", 1000 * np.pi / 180),
        ("anglesdeg", 1),
        ("radial_angles", 1),
    ],
)
def test_words_are_found_in_any_spelling(tmp_path, name, factor):
    beside = {name: factor * EVEN, "FLATIMAGES": VIEWS[:2], "datadark": VIEWS[0], "pixelMm": 0.2}
    np.savez(tmp_path / "a.npz", proj=VIEWS, **beside)
    scan = io.read(tmp_path / "a.npz")
    assert scan.geometry == {"angles_deg": pytest.approx(EVEN), "pixel_mm": 0.2}
    assert (scan.flats.shape[0], scan.darks.shape[0]) == (2, 1)


@pytest.mark.parametrize("axes", [(1, 0, 2), (1, 2, 0)])
def test_the_axis_that_fits_the_angles_holds_the_views(tmp_path, axes):
    arrays = {"proj": VIEWS.transpose(axes), "flat": VIEWS[:2].transpose(axes), "angles": EVEN}
    np.savez(tmp_path / "a.npz", **arrays)
    scan = io.read(tmp_path / "a.npz")
    np.testing.assert_array_equal(scan.projections[:], VIEWS)
    np.testing.assert_array_equal(scan.flats[:], VIEWS[:2])
    assert f"read as '{scan.axis_order}'" in scan.notes[0]
    np.savez(tmp_path / "b.npz", sinogram=VIEWS[:, 0].T, angles=EVEN)
    np.testing.assert_array_equal(io.read(tmp_path / "b.npz").projections[:, 0], VIEWS[:, 0])


def test_a_missing_view_does_not_turn_the_scan(tmp_path):
    np.savez(tmp_path / "a.npz", proj=VIEWS[:15], angles=EVEN[:16])
    assert io.read(tmp_path / "a.npz").projections.shape == (15, 3, 16)


def hdf5(path, fields):
    with h5py.File(path, "w") as file:
        file.update(fields)


def hdf5_attributes(path, fields):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = fields.pop("proj"), EVEN
        file.attrs.update(fields)


@pytest.mark.parametrize(
    "write",
    [
        lambda path, fields: np.savez(path.with_suffix(".npz"), **fields),
        lambda path, fields: scipy.io.savemat(path, fields),
        samples.mat73,
        hdf5,
        hdf5_attributes,
    ],
)
def test_words_beside_the_projections_are_used_or_named(tmp_path, write):
    words = {"beam": "Fan beam", "Detector": "curved", "signal": "line integrals", "who": "me"}
    write(tmp_path / "a.mat", {"proj": VIEWS, "source_to_axis_mm": 500.0, **words})
    scan = io.read(tmp_path, "scan")
    wanted = {"beam": "fan", "detector": "curved", "source_to_axis_mm": 500}
    assert wanted.items() <= scan.geometry.items()
    assert (scan.signal, scan.notes) == ("line_integrals", ())
    write(tmp_path / "a.mat", {"proj": VIEWS, "detector": "Varex 4343"})
    assert "detector is not one of flat, curved" in io.read(tmp_path, "scan").notes[0]


@pytest.mark.parametrize(
    "layout", [("pixels", "angle"), ("view", "Angle (deg)", "pixels", "time"), ("pixels", "")]
)
def test_the_column_of_angles_may_stand_anywhere(tmp_path, layout):
    columns = {"pixels": VIEWS[:, 0], "view": np.arange(40), "time": np.arange(40) ** 2}
    titles = [",".join(f"c{k}" for k in range(16)) if name == "pixels" else name for name in layout]
    table = np.column_stack([columns.get(name, EVEN) for name in layout])
    heading = ",".join(titles) if all(layout) else ""
    np.savetxt(tmp_path / "a.csv", table, "%g", ",", header=heading, comments="")
    scan = io.read(tmp_path / "a.csv")
    np.testing.assert_array_equal(scan.projections[:, 0], VIEWS[:, 0])
    assert scan.geometry["angles_deg"] == list(EVEN)
