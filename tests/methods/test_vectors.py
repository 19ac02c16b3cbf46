"""Jobs whose geometry is given as vectors."""

import json
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from scipy import ndimage

import tomoserve
from testkit import trajectories
from testkit.iterative import Planned, exact, job_for, noisy, relative
from testkit.orientation import assert_oriented
from testkit.trajectories import as_vectors, circle, wobbling
from tomoserve import ConeBeam, FanBeam, Grid, InputError, ParallelBeam
from tomoserve.geometry.binning import binned
from tomoserve.geometry.facing import Facing
from tomoserve.geometry.orbits import find_orbit
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.projection.fbp import fbp

WATER = 0.02
INSERTS = [Ellipsoid(WATER, (4, 4, 5), (3, 5, -4), 50), Ellipsoid(-0.01, (3, 3, 3), (-4, -5, 5))]
BODY = Phantom([Ellipsoid(WATER, (11, 13, 14), (0.5, -0.5, 0.5), 20), *INSERTS])
GRID = Grid(shape=(26, 34, 34))
TRUTH = BODY.sample(GRID, 2)
FLAT = (ndimage.maximum_filter(TRUTH, 5) == ndimage.minimum_filter(TRUTH, 5)) & (TRUTH > 0)
CIRCLE = circle(60, 38)
ORBIT = find_orbit(CIRCLE).geometry
C_ARM = wobbling(CIRCLE)
DISTANCES = {"pixel_mm": 1.5, "source_to_axis_mm": 200, "source_to_detector_mm": 300}
HELIX = ConeBeam(
    angles_deg=np.arange(200) * 6, rows=14, columns=39, feed_mm=13, detector="curved", **DISTANCES
)


def moved(scan, by):
    return replace(scan, vectors=scan.vectors + by)


def breathing(scan):
    """The source's distance varies by a tenth."""
    vectors = scan.vectors.copy()
    vectors[:, :2] *= 1 + 0.1 * np.sin(np.radians(2 * scan.angles_deg))[:, None]
    return replace(scan, vectors=vectors)


NEAR_CIRCLES = {
    "C-arm": C_ARM,
    "short": wobbling(circle(50, 38, span_deg=220), pixels=1),
    "oval": breathing(CIRCLE),
    "off the origin": moved(CIRCLE, np.r_[1, 2, 1, 1, 2, 1, [0] * 6]),
    "curved": moved(
        as_vectors(replace(ORBIT, detector="curved")), np.r_[1, 2, 1, 1, 2, 1, [0] * 6]
    ),
    "parallel": wobbling(
        as_vectors(ParallelBeam(angles_deg=np.arange(45) * 4, rows=36, columns=40))
    ),
}


@cache
def scan_of(geometry):
    return exact(geometry, BODY)


def run(geometry, method="fbp", scan=None, grid=GRID, **fields):
    method = {"name": method} if isinstance(method, str) else method
    return tomoserve.run(scan or scan_of(geometry), job_for(method, geometry, grid, **fields))


def assert_right(result, flat=0.015):
    assert np.sqrt(np.mean((result.array - TRUTH)[FLAT] ** 2)) < flat * WATER
    assert relative(result.array, TRUTH) < 0.13
    assert_oriented(result.array, TRUTH)
    assert not result.report["warnings"]


@pytest.mark.parametrize("name", NEAR_CIRCLES)
def test_fbp_corrects_each_view(name):
    assert_right(run(NEAR_CIRCLES[name]))


def test_the_twin_of_fbp_corrects_alike(gpu):
    scan, grid = C_ARM.select_views(slice(None, None, 5)), GRID.slab(10, 14)
    values = scan_of(C_ARM).projections[::5]
    assert relative(fbp(values, scan, grid, device="cuda"), fbp(values, scan, grid)) < 1e-4


def test_a_shifting_fan_keeps_its_slices():
    fan = as_vectors(FanBeam(angles_deg=np.arange(90) * 4, columns=44, **DISTANCES))
    fan = moved(fan, np.outer(np.sin(np.arange(90) / 9), np.r_[0, 0, 0, 3, 3, [0] * 7]))
    grid = Grid(shape=(1, 34, 34))
    for method in ("fbp", "tv"):
        assert relative(run(fan, method, grid=grid).array, BODY.sample(grid, 2)) < 0.1


def test_slabs_of_fbp_equal_the_whole():
    planned = Planned(job_for({"name": "fbp"}, C_ARM, GRID), scan=scan_of(C_ARM))
    assert relative(planned.joined([(0, 3), (3, 15), (15, 26)]), planned.compute()) < 1e-3


@pytest.mark.parametrize("facing", [Facing(upside_down=True), Facing(True, False, True)], ids=str)
@pytest.mark.parametrize("upright", [C_ARM, as_vectors(HELIX)], ids=["C-arm", "helix"])
def test_images_may_be_stored_any_way_up(upright, facing, monkeypatch):
    if facing.transposed and upright.curved:
        facing = Facing(mirrored=True)
    monkeypatch.setattr("tomoserve.preprocess.alignment.turned._BLOCK_BYTES", 100_000)
    counts = noisy(upright, 1e6, BODY)
    stored = replace(counts, projections=facing.turned(counts.projections).copy())
    steps = {"preprocess": {"rings": False, "flux": False}}
    expected = run(upright, scan=counts, **steps).array
    assert relative(run(facing.scan(upright), scan=stored, **steps).array, expected) < 1e-3


@pytest.mark.parametrize("geometry", [ORBIT, HELIX], ids=["circle", "helix"])
def test_vectors_of_a_regular_scan_become_its_fields(geometry):
    result = run(as_vectors(geometry), scan=scan_of(geometry))
    assert "vectors" not in (used := result.report["job"]["geometry"])
    assert used["feed_mm"] == pytest.approx(geometry.feed_mm)
    assert relative(result.array, run(geometry).array) < 1e-4


@pytest.mark.parametrize("name", ["laminography", "saddle", "tomosynthesis"])
def test_fbp_refuses_other_orbits_and_names_a_method(name):
    with pytest.raises(InputError, match=r"nearly a circle.*Use tv"):
        run(getattr(trajectories, name)(9, 38))


@pytest.mark.parametrize("method", ["tv", "cl", "osem"])
def test_the_iterative_methods_take_any_trajectory(method):
    result = run(trajectories.saddle(36, 38), {"name": method, "iterations": 7})
    assert relative(result.array, TRUTH) < (0.1 if method in ("tv", "cl") else 0.2)
    assert_oriented(result.array, TRUTH)
    assert not [said for said in result.report["warnings"] if "convergence" not in said]


def test_slabs_of_a_wobbling_cone_show_no_cut():
    scan = wobbling(circle(36, 38, source_mm=400), pixels=1)
    whole, cut = (run(scan, {"name": "tv", "slabs": slabs, "iterations": 7}) for slabs in (1, 2))
    assert cut.report["parts"] == 2
    assert relative(cut.array, whole.array) < 0.01
    assert_right(cut)


def test_a_plate_wider_than_the_grid_is_told_of_and_stays_whole():
    scan = trajectories.laminography(24, 38)
    plate = exact(scan, Phantom([Ellipsoid(WATER, (4, 90, 90))]))
    result = run(scan, {"name": "cgls", "iterations": 1, "slabs": 2}, plate)
    said = " ".join(result.report["warnings"])
    assert "beyond the grid" in said and "runs as one part" in said


def test_the_default_grid_holds_what_is_seen():
    far = np.r_[90, -70, 200, 90, -70, 200, [0] * 6]
    for scan in (C_ARM, trajectories.saddle(36, 38)):
        job = {"method": {"name": "cgls", "iterations": 1}, "geometry": moved(scan, far)}
        grid = tomoserve.run(scan_of(scan), job).report["job"]["grid"]
        assert grid["centre_mm"] == pytest.approx((200, -70, 90), abs=1.5)
        assert grid["shape"] == pytest.approx((38, 38, 38), abs=2)


@pytest.mark.parametrize("geometry", [C_ARM.select_rows(0, 37), HELIX], ids=["flat", "curved"])
def test_binning_keeps_the_rays(geometry):
    rod, scan = Phantom([ellipse(WATER, (9, 12), (2, 3)), *INSERTS]), as_vectors(geometry)
    fine = rod.project(scan, 2)[:, : scan.rows // 2 * 2, :38]
    means = fine.reshape(len(fine), -1, 2, 19, 2).mean(axis=(2, 4))
    assert relative(rod.project(binned(scan, 2, 2), 4), means) < 1e-3


def test_the_data_contradict_wrong_vectors():
    shifted = C_ARM.vectors.copy()
    shifted[:, 3:6] += 2 * shifted[:, 6:9]
    (said,) = run(replace(C_ARM, vectors=shifted), scan=scan_of(C_ARM)).report["warnings"]
    assert "middle by -2." in said or "middle by -1.9" in said
    saddle = trajectories.saddle(36, 38)
    exchanged = Facing(transposed=True).scan(saddle)
    result = run(exchanged, {"name": "cgls", "iterations": 1}, scan_of(saddle))
    assert "No object explains" in result.report["warnings"][0]


@pytest.mark.parametrize("form", ["npz", "h5", "csv", "transposed", "job"])
def test_an_array_named_vectors_is_read(form, tmp_path):
    values, vectors, job = scan_of(C_ARM).projections, C_ARM.vectors, {"grid": GRID}
    if form == "npz":
        np.savez(tmp_path / "scan.npz", projections=values, vectors=vectors)
    elif form == "h5":
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["exchange/data"], file["exchange/Vectors"] = values, vectors.reshape(-1, 4, 3)
    else:
        np.save(tmp_path / "scan.npy", values)
    if form in ("csv", "transposed"):
        np.savetxt(tmp_path / "vectors.csv", vectors if form == "csv" else vectors.T, delimiter=",")
    if form == "job":
        job["geometry"] = {"vectors": vectors}
    result = tomoserve.run(tmp_path, {"method": {"name": "fbp"}, **job})
    assert_right(result)
    again = tomoserve.run(values, json.loads(json.dumps(result.report["job"])))
    assert np.array_equal(again.array, result.array)


def test_a_damaged_table_of_vectors_is_not_passed_over(tmp_path):
    np.save(tmp_path / "scan.npy", scan_of(C_ARM).projections)
    table = C_ARM.vectors.round(3).astype(str)
    table[5, 2] = "about 3"
    for cells, said in ((table, "vectors.csv"), (table[:, 3:], "twelve numbers")):
        np.savetxt(tmp_path / "vectors.csv", cells, "%s", delimiter=",")
        with pytest.raises(InputError, match=said):
            tomoserve.run(tmp_path, {"method": {"name": "fbp"}})


def test_a_projected_scan_carries_its_vectors(tmp_path):
    job = job_for({"name": "project", "unit": "1/mm"}, C_ARM, GRID)
    tomoserve.run(TRUTH, job).save(tmp_path / "scan.h5")
    image = tomoserve.run(tmp_path / "scan.h5", {"method": {"name": "fbp"}, "grid": GRID}).array
    assert relative(image, TRUTH) < 0.15


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"vectors": C_ARM.vectors[:-1]}, "vectors for 59 views"),
        ({"vectors": C_ARM.vectors[:, :6]}, "twelve numbers"),
        ({"pixel_mm": 2}, "pixel_mm does not apply"),
        ({"axis_column": 20}, "axis_column does not apply"),
        ({"detector": "curved"}, "circle or a helix"),
    ],
)
def test_mistakes_are_named(fields, said):
    job = {"method": {"name": "fbp"}, "geometry": {"vectors": C_ARM.vectors} | fields}
    with pytest.raises(InputError, match=said):
        tomoserve.run(scan_of(C_ARM), job)
