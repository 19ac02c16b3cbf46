"""`grid.slices` and `sweep` give the values of the plain jobs that they stand for."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import tomoserve
from tomoserve import ConeBeam, FanBeam, InputError, ParallelBeam, phantoms
from tomoserve.data import Scan
from tomoserve.io.stacks import LazyStack, as_slice
from tomoserve.resolve import describe_geometry
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context, Plan
from tomoserve.runtime.inputs import open_inputs
from tomoserve.spec.job import parse_job

OBJECT = phantoms.Phantom(
    [
        phantoms.Ellipsoid(0.02, (9, 13, 11), (0, 1, -1), 20),
        phantoms.Ellipsoid(0.02, (3, 3, 3), (3, 4, 5)),
        phantoms.Ellipsoid(-0.01, (2, 4, 2), (-3, -5, 2)),
    ]
)
SOURCE = {"source_to_axis_mm": 120, "source_to_detector_mm": 120}
TURN = np.arange(0, 360, 6)
BEAMS = {
    "parallel": ParallelBeam(angles_deg=TURN / 2, rows=12, columns=36),
    "fan": FanBeam(angles_deg=TURN, rows=12, columns=36, **SOURCE),
    "cone": ConeBeam(angles_deg=TURN, rows=24, columns=36, **SOURCE),
    "helix": ConeBeam(angles_deg=np.arange(0, 1080, 9), rows=8, columns=36, feed_mm=6, **SOURCE),
}
FBP, CGLS = {"name": "fbp"}, {"name": "cgls", "iterations": 3}
TV_3D = {"name": "tv", "iterations": 2, "prior_axes": "3d"}


@cache
def scan_of(beam):
    geometry = describe_geometry(BEAMS[beam]).model_dump(exclude_none=True)
    geometry["angles_deg"] = BEAMS[beam].angles_deg.tolist()
    values = OBJECT.project(BEAMS[beam])
    return Scan(projections=values, geometry=geometry, signal="line_integrals")


def run(beam, method=FBP, **job):
    return tomoserve.run(scan_of(beam), {"method": method, **job})


def assert_same(found, wanted):
    assert found.shape == wanted.shape
    np.testing.assert_allclose(found, wanted, atol=2e-4 * np.abs(wanted).max())


class Counted(LazyStack):
    def __init__(self, array):
        super().__init__("counted", array.shape, array.dtype)
        self.array, self.reads = array, []

    def _read(self, ranges):
        self.reads.append(ranges)
        return self.array[tuple(map(as_slice, ranges))]


def reads_of_compute(beam, job, folder):
    """What the parts read, once the plan has crossed as JSON as it does between workers."""
    job, counted = parse_job({"method": FBP, **job}), Counted(scan_of(beam).projections)
    inputs = open_inputs(replace(scan_of(beam), projections=counted), job)
    plan = Plan.model_validate_json(
        steps.prepare(job, inputs, Context(folder=folder)).model_dump_json()
    )
    counted.reads.clear()
    for part in plan.parts:
        steps.compute(plan, inputs, part, Context(folder=folder))
    return counted.reads


@pytest.mark.parametrize("method", [FBP, CGLS, TV_3D], ids=lambda method: method["name"])
@pytest.mark.parametrize("beam", BEAMS)
def test_slices_have_the_values_and_the_place_that_they_have_in_the_whole(beam, method):
    whole, some = run(beam, method), run(beam, method, grid={"slices": [7, 9]})
    assert_same(some.array, whole.array[7:9])
    np.testing.assert_allclose(
        some.volume.placement.positions_mm, whole.volume.placement.positions_mm[7:9], atol=1e-9
    )


def test_a_report_repeats_one_slice():
    first = run("parallel", grid={"slices": [3, 4]})
    assert first.array.shape == (1, 36, 36)
    np.testing.assert_array_equal(run("parallel", **first.report["job"]).array, first.array)


@pytest.mark.parametrize(("beam", "most_rows"), [("parallel", 1), ("cone", 8)])
def test_a_slice_reads_only_its_rows(beam, most_rows, tmp_path):
    reads = reads_of_compute(beam, {"grid": {"slices": [9, 10]}}, tmp_path)
    assert 0 < len({row for _, rows, _ in reads for row in rows}) <= most_rows


def test_slices_are_scored_against_the_same_slices_of_the_reference():
    region = {"radius_mm": 3, "slice": 8}
    method = FBP | {"regions": {"middle": region}}
    whole = run("parallel", method)
    sources = {"scan": scan_of("parallel"), "reference": whole}
    found = tomoserve.run(sources, {"method": method, "grid": {"slices": [7, 9]}}).report[
        "findings"
    ]
    assert found["rmse"] < 1e-6
    wanted = whole.report["findings"]["regions"]["middle"]["mean"]
    assert found["regions"]["middle"]["mean"] == pytest.approx(wanted, rel=1e-4)
    with pytest.raises(InputError, match="leaves out"):
        run("parallel", method, grid={"slices": [0, 2]})


@pytest.mark.parametrize("slices", [[4, 4], [5, 3], [11, 13]])
def test_slices_beyond_the_grid_are_refused(slices):
    with pytest.raises(InputError, match="the grid has 12 slices"):
        run("parallel", grid={"slices": slices})


@pytest.mark.parametrize(
    ("beam", "method", "field", "values"),
    [
        ("parallel", FBP, "geometry.axis_column", [15.5, 17.5, 18]),
        ("cone", FBP, "method.filter", ["ramp", "hann"]),
        ("fan", FBP, "geometry.source_to_axis_mm", [119, 120]),
        ("parallel", CGLS, "method.iterations", [1, 3]),
        ("parallel", TV_3D, "method.prior_axes", ["2d", "3d"]),
        ("parallel", FBP, "preprocess.rings", [False, True]),
        ("parallel", FBP, "method.name", ["fbp", "cgls"]),
    ],
)
@pytest.mark.parametrize("grid", [{}, {"slices": [5, 6]}], ids=["whole", "slice"])
def test_a_sweep_is_the_job_once_for_each_value(beam, method, field, values, grid):
    swept = run(beam, method, grid=grid, sweep={field: values})
    section, name = field.split(".")
    for found, value in zip(swept.array, values, strict=True):
        job = {"method": method, "grid": grid}
        job[section] = job.get(section, {}) | {name: value}
        assert_same(found, run(beam, **job).array)
    assert swept.volume.phases == tuple(f"{field}={value}" for value in values)
    assert [each["value"] for each in swept.report["findings"]["sweep"]["runs"]] == values
    assert_same(run(beam, **swept.report["job"]).array, swept.array)


def test_auto_in_a_sweep_is_found_although_the_job_states_a_centre():
    sweep = {"geometry.axis_column": [16, "auto"]}
    swept = run("parallel", geometry={"axis_column": 20}, sweep=sweep)
    assert_same(swept.array[1], run("parallel").array)


def test_a_stated_centre_past_the_stored_columns_is_tried_with_a_horizontal_axis():
    beam = replace(BEAMS["parallel"], rows=16, axis_column=19)
    lying = OBJECT.project(beam).transpose(0, 2, 1)
    job = {"method": FBP, "geometry": {"angles_deg": {"step": 3}, "axis_column": 19}}
    upright = tomoserve.run(OBJECT.project(beam), job).array
    assert_same(tomoserve.run(lying, job).array, upright)
    swept = tomoserve.run(lying, job | {"sweep": {"geometry.axis_column": [18, 19]}})
    assert_same(swept.array[1], upright)
    with pytest.raises(InputError, match="off the detector"):
        tomoserve.run(OBJECT.project(beam), job | {"geometry": {"axis_column": 50}})


def test_a_sweep_reads_its_projections_once(tmp_path):
    job = {"grid": {"slices": [9, 10]}}
    once = reads_of_compute("cone", job, tmp_path)
    swept = job | {"sweep": {"geometry.axis_column": [16, 17, 18, 19]}}
    assert len(reads_of_compute("cone", swept, tmp_path)) == len(set(once))


def test_the_curves_of_a_sweep_follow_each_other():
    metrics = run("parallel", CGLS, sweep={"method.iterations": [2, 3]}).metrics
    assert [row["iteration"] for row in metrics] == [1, 2, 3, 4, 5]


def test_images_are_swept_too():
    images = np.random.default_rng(0).normal(size=(2, 16, 16))
    job = {"method": {"name": "denoise"}, "sweep": {"method.strength": [0, 2]}}
    plain, smooth = tomoserve.run(images, job).array
    np.testing.assert_allclose(plain, images, atol=1e-5)
    assert smooth.std() < plain.std() / 2


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ({"method.filter": ["ramp", "soft"]}, "'soft' does not fit"),
        ({"method.filtre": ["ramp"]}, "Unknown field"),
        ({"device": ["cpu"]}, "cannot be swept"),
        ({"grid.voxel_mm": [1, 2]}, "cannot be stacked"),
        ({"method.name": ["fbp", "mar"]}, "other inputs"),
        ({"method.filter": ["ramp"], "geometry.pixel_mm": [1]}, "at most 1"),
        ({"method.filter": []}, "at least 1"),
    ],
)
def test_a_sweep_that_cannot_run_is_refused(sweep, words):
    with pytest.raises(InputError, match=words):
        run("parallel", sweep=sweep)


def test_trial_slices_share_their_decisions_and_nothing_else(tmp_path):
    counted, decisions = Counted(scan_of("parallel").projections), {}

    def prepared(**job):
        job = parse_job({"method": FBP, "grid": {"slices": [2, 3]}} | job)
        inputs = open_inputs(replace(scan_of("parallel"), projections=counted), job)
        counted.reads.clear()
        return steps.prepare(job, inputs, Context(folder=tmp_path, decisions=decisions))

    first = prepared()
    again = prepared(method=FBP | {"filter": "hann"}, grid={"slices": [5, 6]})
    assert not counted.reads and again.findings == first.findings
    assert prepared(geometry={"axis_column": 16}).findings["axis_column"] == 16


@pytest.mark.parametrize(
    "change",
    [
        {"geometry": {"axis_column": 16}},
        {"preprocess": {"ring_strength": 0.5}},
        {"grid": {"slices": [2, 3], "shape": [12, 9, 9]}},
    ],
)
def test_a_trial_keeps_the_geometry_check_and_decides_as_without_it(tmp_path, monkeypatch, change):
    def prepared(decisions, **job):
        job = parse_job({"method": FBP, "grid": {"slices": [2, 3]}} | job)
        inputs = open_inputs(scan_of("parallel"), job)
        return steps.prepare(job, inputs, Context(folder=tmp_path, decisions=decisions))

    alone = prepared(None, **change)
    prepared(decisions := {})
    for costly in ("rank", "find_tilt", "refine_axis"):
        monkeypatch.delattr(f"tomoserve.methods.common.geometry_check.survey.{costly}")
    assert prepared(decisions, **change) == alone


def test_a_sweep_of_slices_runs_through_the_service(service, tmp_path):
    job = {"grid": {"slices": [5, 7]}, "sweep": {"geometry.axis_column": [16, 17.5]}}
    with tomoserve.Client(service.url) as client:
        stated = {"geometry": scan_of("cone").geometry, "preprocess": {"signal": "line_integrals"}}
        inputs = {"scan": client.upload(scan_of("cone").projections)}
        sent = client.submit({"method": FBP, "inputs": inputs, **stated, **job})
        client.download(sent, tmp_path / "swept.npy")
    assert_same(np.load(tmp_path / "swept.npy"), run("cone", **job).array)
