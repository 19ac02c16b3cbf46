"""Nothing that a file or a job states is dropped without a word."""

import numpy as np
import pytest

import tomoserve
from tomoserve import ConeBeam, Grid, Projector
from tomoserve.data import Scan
from tomoserve.resolve import resolve_scan
from tomoserve.spec.geometry import GeometrySpec, GridSpec

DISTANCES = {"source_to_axis_mm": 100, "source_to_detector_mm": 200}
IMAGES = np.random.default_rng(0).normal(0, 10, (2, 16, 16)).astype("f4")
COUNTS = np.full((24, 2, 16), 900, "u2")
FLATS = np.full((2, 2, 16), 1000, "u2")


def warnings(source, method="fbp", **job):
    method = {"name": method} if isinstance(method, str) else method
    return " ".join(tomoserve.run(source, {"method": method, **job}).report["warnings"])


def resolved(in_file, **stated):
    scan = Scan(projections=COUNTS, geometry=DISTANCES | in_file)
    return resolve_scan(GeometrySpec(**stated), GridSpec(), scan)


@pytest.mark.parametrize("in_file", [{"feed_mm": 5}, {"centre_row": 0.5}])
def test_a_curved_cone_is_never_taken_for_a_stack_of_fans(in_file):
    geometry = resolved(in_file, detector="curved").geometry
    assert geometry.curved and not geometry.independent_slices


def test_curved_rows_without_a_sign_of_a_cone_are_a_stack_of_fans():
    setup = resolved({}, detector="curved")
    assert setup.geometry.independent_slices and "assumed fan" in " ".join(setup.warnings)


def test_a_curved_detector_in_the_file_is_never_taken_for_a_flat_one():
    assert resolved({"detector": "curved"}, beam="cone").geometry.curved


def test_a_single_row_with_a_feed_is_a_helix():
    scan = Scan(projections=COUNTS[:, :1], geometry=DISTANCES | {"feed_mm": 1})
    assert resolve_scan(GeometrySpec(), GridSpec(), scan).geometry.helical


def test_a_stated_beam_names_what_it_drops_from_the_file():
    assert "states feed_mm, which a fan" in " ".join(resolved({"feed_mm": 5}, beam="fan").warnings)
    assert "source_to_axis_mm" in " ".join(resolved({}, beam="parallel").warnings)


def test_a_helix_keeps_its_middle_angle():
    angles, grid = np.arange(0, 720, 20), Grid(shape=(8, 8, 8))
    helix = ConeBeam(angles_deg=angles, rows=4, columns=20, feed_mm=4, mid_angle_deg=0, **DISTANCES)
    volume = np.arange(512, dtype="f4").reshape(grid.shape)
    job = {"method": {"name": "project", "unit": "1/mm"}, "geometry": helix, "grid": grid}
    expected = Projector(helix, grid).forward(volume)
    np.testing.assert_allclose(tomoserve.run(volume, job).array, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("scan", "preprocess", "said"),
    [
        ({"flats": FLATS}, {"open_beam": 500}, "open_beam is not used, since the flats"),
        ({}, {"open_beam": 500, "signal": "line_integrals"}, "open_beam is not used"),
        ({"flats": FLATS}, {"signal": "transmission"}, "The flats are not applied"),
        ({"darks": FLATS // 9}, {"signal": "line_integrals"}, "The darks are not applied"),
    ],
)
def test_unused_references_are_named(scan, preprocess, said):
    assert said in warnings(Scan(projections=COUNTS, **scan), preprocess=preprocess)


@pytest.mark.parametrize(
    ("method", "job", "field"),
    [
        ("denoise", {"grid": {"voxel_mm": 2}}, "grid.voxel_mm"),
        ("denoise", {"output": {"water_per_mm": 0.02}}, "output.water_per_mm"),
        ("denoise", {"read": {"volume": {"series": "3"}}}, "read.volume.series"),
        ("denoise", {"read": {"volume": {"array": "a"}}}, "read.volume.array"),
        ("denoise", {"read": {"reference": {"phase": 1}}}, "read.reference.phase"),
        ({"name": "denoise", "threshold": 3}, {}, "method.threshold"),
        ("mar", {"geometry": {"pixel_mm": 2}}, "geometry.pixel_mm"),
        ({"name": "mar", "algorithm": "interpolate", "iterations": 3}, {}, "method.iterations"),
        ("project", {"preprocess": {"rings": True}}, "preprocess.rings"),
        ("project", {"output": {"series_number": 4}}, "output.series_number"),
        ({"name": "project", "seed": 3}, {}, "method.seed"),
    ],
)
def test_a_field_without_effect_is_named(method, job, field):
    assert f"{field} is not used" in warnings(IMAGES, method, **job)


@pytest.mark.parametrize(
    ("source", "method"),
    [(IMAGES, "denoise"), (IMAGES, "project"), (Scan(projections=COUNTS, flats=FLATS), "fbp")],
)
def test_the_job_of_a_report_states_nothing_in_vain(source, method):
    job = tomoserve.run(source, {"method": {"name": method}}).report["job"]
    assert "not used" not in warnings(source, **job)


def test_projections_that_mar_takes_for_images_are_pointed_to_its_other_role():
    assert "as the input 'scan'" in warnings(IMAGES, "mar", geometry=DISTANCES)
