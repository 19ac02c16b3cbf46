"""The data check the geometry: decisions, contradictions, and what a report says of them."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import tomoserve
from testkit.cases import geometry as cases
from testkit.cases import signal, troubles
from tomoserve import io
from tomoserve.data import Inputs, Scan
from tomoserve.errors import InputError
from tomoserve.geometry import ConeBeam, FanBeam, Grid, ParallelBeam
from tomoserve.methods.common.preview import preview_scan
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.runtime import steps
from tomoserve.runtime.contract import Context
from tomoserve.spec.job import parse_job

FBP = {"method": {"name": "fbp"}}
AXIS = 33.2
BODY = Phantom(
    [
        ellipse(0.02, (24, 20), (1, -2), 20),
        ellipse(0.03, (3, 5), (9, 7)),
        ellipse(-0.02, (4, 2), (-11, 3)),
        ellipse(0.06, (2, 2), (-3, -13)),
    ]
)
BEADS = Phantom(
    [Ellipsoid(0.1, (2.5,) * 3, (z, y, x)) for z in (-25, 0, 25) for y, x in ((4, 14), (-15, -6))]
)
SOURCE = {"pixel_mm": 2, "source_to_axis_mm": 130, "source_to_detector_mm": 260}


def turn(span, views=90):
    return np.arange(views) * span / views


def parallel(angles, **more):
    return ParallelBeam(angles_deg=angles, columns=64, axis_column=AXIS, **more)


def fan(angles):
    return FanBeam(angles_deg=angles, columns=64, axis_column=AXIS, **SOURCE)


def cone(angles, rows):
    return ConeBeam(angles_deg=angles, columns=64, rows=rows, axis_column=AXIS, **SOURCE)


def measured(geometry, phantom=BODY, tilt_deg=0.0):
    values = cases.project(phantom, geometry, tilt_deg)
    return values + np.random.default_rng(0).normal(0, 0.003, values.shape).astype(np.float32)


def run(source, **geometry):
    return tomoserve.run(source, FBP | {"geometry": {"pixel_mm": 1} | geometry})


def preview(values, **geometry):
    scan = values if isinstance(values, Scan) else Scan(projections=values)
    return preview_scan(parse_job(FBP | {"geometry": {"pixel_mm": 1} | geometry}), scan)


def error(result, phantom=BODY):
    grid = result.report["job"]["grid"]
    truth = phantom.sample(Grid(shape=grid["shape"], voxel_mm=grid["voxel_mm"]), 2)
    inside = np.hypot(*np.ogrid[-31.5:32, -31.5:32]) < 28
    return np.linalg.norm((result.array - truth)[:, inside]) / np.linalg.norm(truth[:, inside])


def decided(report, name):
    decision = report["findings"]["decisions"][name]
    assert (decision["source"], decision["clear"]) == ("data", True)
    return decision["value"]


def test_a_cone_beam_that_turned_the_other_way_comes_out_right():
    usual, reverse = (run(measured(cone(turn(span), 8)), **SOURCE) for span in (360, -360))
    assert decided(usual.report, "direction") == "anticlockwise"
    assert decided(reverse.report, "direction") == "clockwise"
    assert reverse.report["findings"]["decisions"]["direction"]["clarity"] > 3
    assert error(reverse) < 1.05 * error(usual) < 0.2
    assert not reverse.report["warnings"]


def test_a_fan_too_narrow_for_the_coarse_fit_still_shows_its_direction():
    source = {"source_to_axis_mm": 20000, "source_to_detector_mm": 20000}
    narrow = FanBeam(angles_deg=turn(-360, 600), columns=512, **source)
    large = Phantom([ellipse(0.02, (9, 14), at) for at in ((150, 90), (-170, 20), (10, -120))])
    assert decided(preview(measured(narrow, large), **source), "direction") == "clockwise"


@pytest.mark.parametrize("span", [180, 360])
@pytest.mark.parametrize("closing", [False, True])
def test_the_turn_and_its_closing_view_are_found(span, closing):
    found = preview(measured(parallel(np.linspace(0, span, 90, endpoint=closing))))
    assert decided(found, "turn_deg") == span
    assert found["findings"]["decisions"]["closing_view"]["value"] == closing
    assert found["job"]["geometry"]["angles_deg"]["step"] == pytest.approx(span / (90 - closing))
    assert found["findings"]["misfit"] < 0.05
    assert not found["warnings"]


def test_half_a_turn_of_a_fourfold_object_is_not_taken_for_a_full_one():
    cross = Phantom([ellipse(0.02, (22, 7), angle_deg=angle) for angle in (10, 100)])
    found = preview(measured(parallel(turn(180)), cross))
    assert found["job"]["geometry"]["angles_deg"]["step"] == 2


@pytest.mark.parametrize("span", [150, 215, 300])
def test_another_span_is_never_taken_as_confirmed(span):
    assert "geometry.angles_deg" in " ".join(preview(measured(parallel(turn(span))))["warnings"])


@pytest.mark.parametrize("stated", [{}, {"angles_deg": turn(180).tolist()}])
def test_a_sinogram_with_its_views_last_comes_out_as_its_transpose_does(stated):
    sinogram = measured(parallel(turn(180)))[:, 0]
    result = run(sinogram.T, **stated)
    assert decided(result.report, "axis_order") == "column,view"
    np.testing.assert_array_equal(result.array, run(sinogram, **stated).array)


def test_angles_that_fit_another_axis_by_chance_are_still_refused():
    with pytest.raises(InputError, match="There are 64 angles"):
        run(measured(parallel(turn(180))), angles_deg=turn(180, 64).tolist())


def test_radians_are_named_also_where_the_views_lie_on_another_axis():
    def attempt(span):
        angles = np.radians(turn(span)).tolist()
        return run(measured(parallel(turn(span)))[:, 0].T, angles_deg=angles)

    with pytest.raises(InputError, match="radians"):
        attempt(180)
    assert "radians" in attempt(140).report["warnings"][0]


@pytest.mark.parametrize(
    ("seed", "kind", "names"),
    [
        (7127, "helix", ("stated_radians", "centre")),
        (7197, "noisy_parallel", ("views_axis",)),
        (1, "round_fan", ("stated_turn",)),
        (7057, "offset_parallel", ("saturation",)),
        (21054, "golden_parallel", ("horizontal",)),
        (30193, "offset_fan", ("reversed", "views_axis")),
        (12130, "truncated_curved", ("saturation",)),
        (12103, "truncated_curved", ("views_axis", "drift")),
        (12179, "round_parallel", ("closing_view", "views_axis", "flicker")),
        (12203, "few_fan", ("wide_stripes", "closing_view", "views_axis")),
        (41065, "offset_parallel", ("closing_view", "views_axis")),
        (41341, "noisy_parallel", ("flicker", "other_turn")),
        (41092, "noisy_fan", ("dead_stripes", "zingers")),
        (41245, "noisy_fan", ("centre", "dead_stripes")),
        (41369, "cone", ("views_axis", "tilt", "saturation")),
        (42020, "round_parallel", ("tilt", "views_axis", "flicker")),
    ],
)
def test_troubles_that_the_first_cue_does_not_show(seed, kind, names):
    assert troubles.attempt(seed, kind, names, described=True).right


@pytest.mark.parametrize(
    ("seed", "kind", "names"),
    [
        (42034, "offset_cone", ("horizontal", "centre")),
        (42101, "truncated_parallel", ("flat_exposure", "partial_stripes", "drift")),
    ],
)
def test_troubles_that_cannot_be_settled_are_named(seed, kind, names):
    assert troubles.attempt(seed, kind, names, described=True).explained


@pytest.mark.parametrize("seed", [90, 7030, 7155, 7168, 7187])
def test_what_only_looks_like_drift_a_tilt_a_band_or_a_closing_view_is_left_alone(seed):
    outcome = troubles.clean(seed)
    assert outcome.error < 1.02 and not outcome.wrong


@pytest.fixture(scope="module")
def lying():
    """Counts of a cone beam that turned clockwise about a horizontal, tilted axis."""
    phantom = Phantom([*BEADS.parts, Ellipsoid(0.01, (40, 22, 18), (3, 1, 2))])
    integrals = cases.project(phantom, cone(turn(-360, 60), 56), 1.5)
    scan = signal.measure(integrals, np.random.default_rng(0))
    return Scan(projections=scan.projections.swapaxes(1, 2), flats=scan.flats.swapaxes(1, 2))


def test_the_reports_job_repeats_the_run_from_a_scan_and_from_a_file(lying, tmp_path):
    first = run(lying, **SOURCE)
    assert decided(first.report, "rotation_axis") == "horizontal"
    assert decided(first.report, "axis_tilt_deg") == pytest.approx(1.5, abs=0.15)
    assert first.array.shape == (56, 64, 64)
    io.write(lying, tmp_path / "scan.h5")
    for source in (lying, tmp_path / "scan.h5"):
        again = tomoserve.run(source, json.loads(json.dumps(first.report["job"])))
        np.testing.assert_array_equal(again.array, first.array)
        assert not again.report["warnings"]


def test_a_stated_axis_order_is_obeyed_and_contradicted(lying):
    found = preview(replace(lying, axis_order="view,row,column"), **SOURCE)
    assert found["job"]["geometry"]["rows"] == 64
    assert "horizontal" in found["warnings"][0]
    assert "read.scan.axis_order to 'view,column,row'" in found["warnings"][0]


def test_a_reference_is_checked_against_the_shape_that_the_data_decide():
    sinogram = measured(parallel(turn(180)))[:, 0].T
    truth = BODY.sample(Grid(shape=(1, 64, 64)))
    assert run({"scan": sinogram, "reference": truth}).array.shape == (1, 64, 64)
    kept = run({"scan": sinogram, "reference": np.ones((1, 90, 90))})
    assert "read.scan.axis_order to 'column,view'" in kept.report["warnings"][0]


@pytest.mark.parametrize(
    ("geometry", "stated", "words"),
    [
        (fan(turn(-360)), {"angles_deg": {"step": 4}}, "opposite direction"),
        (fan(turn(-240)), {"angles_deg": {"step": 240 / 90}}, "opposite direction"),
        (parallel(turn(360)), {"angles_deg": {"step": 2}}, "show a full turn"),
        (parallel(turn(180)), {"angles_deg": {"step": 4}}, "show a half turn"),
        (fan(turn(364)), {"angles_deg": {"step": 4}}, "last view repeats the first"),
        (parallel(turn(140)), {"angles_deg": np.radians(turn(140)).tolist()}, "radians"),
        (parallel(turn(9000)), {"angles_deg": np.radians(turn(9000)).tolist()}, "radians"),
        (parallel(turn(180)), {"axis_column": 31.9}, "column 33.2, not at the stated 31.9"),
        (fan(turn(360)), {"pixel_mm": 1}, "geometry.pixel_mm"),
        (fan(turn(360)), dict.fromkeys(list(SOURCE)[1:]), "point source"),
    ],
)
def test_what_is_stated_is_obeyed_and_the_contradiction_named(geometry, stated, words):
    found = preview(measured(geometry), **(SOURCE if geometry.divergent else {}) | stated)
    assert words in found["warnings"][0]
    used = found["job"]["geometry"]
    if isinstance(angles := stated.get("angles_deg"), dict):
        assert used["angles_deg"]["step"] == angles["step"]
    assert used["axis_column"] == pytest.approx(stated.get("axis_column", AXIS), abs=0.7)


def test_views_in_the_wrong_order_are_said_to_fit_no_geometry():
    found = preview(measured(parallel(turn(180)))[sorted(range(90), key=str)])
    assert found["findings"]["misfit"] > 0.25
    assert "No geometry that was tried explains the data" in found["warnings"][0]


def test_a_round_object_keeps_every_default():
    tube = Phantom([ellipse(0.02, (25, 25)), ellipse(-0.01, (18, 18))])
    found = preview(measured(fan(turn(360)), tube), **SOURCE)
    decisions = found["findings"]["decisions"]
    assert [decisions[name]["source"] for name in ("direction", "turn_deg")] == ["default"] * 2
    assert found["job"]["geometry"]["angles_deg"] == {"start": 0, "step": 4}
    assert all("not stated" in warning for warning in found["warnings"])


def test_a_readers_guesses_are_overruled_without_a_warning_and_the_jobs_are_not():
    header = SOURCE | {"angles_deg": turn(360).tolist(), "axis_column": 63 - AXIS}
    guessed = frozenset({"direction", "axis_column"})
    scan = Scan(projections=measured(fan(turn(-360))), geometry=header, guessed=guessed)
    found = preview(scan, pixel_mm=2)
    assert found["job"]["geometry"]["angles_deg"]["step"] == -4
    assert found["job"]["geometry"]["axis_column"] == pytest.approx(AXIS, abs=0.15)
    assert not found["warnings"]
    assert "centre of rotation" in preview(scan, pixel_mm=2, axis_column=29)["warnings"][0]


TILTED = {
    "half turn": parallel(turn(180), rows=64),
    "full turn": parallel(turn(360, 61), rows=64),
    "limited angle": parallel(turn(130, 50), rows=64),
    "cone": cone(turn(360, 60), 64),
    "short cone": cone(turn(220, 55), 64),
}


@pytest.mark.parametrize("name", TILTED)
@pytest.mark.parametrize("tilt_deg", [0, -2])
def test_the_tilt_is_found_and_an_upright_axis_is_left_alone(name, tilt_deg):
    geometry = TILTED[name]
    stated = (SOURCE if geometry.divergent else {}) | {"angles_deg": geometry.angles_deg.tolist()}
    found = preview(measured(geometry, BEADS, tilt_deg), **stated)
    assert found["findings"]["axis_tilt_deg"] == pytest.approx(tilt_deg, rel=0.12)
    assert found["findings"]["axis_column"] == pytest.approx(AXIS, abs=0.15)
    assert not found["warnings"]


@pytest.mark.parametrize("method", [{"name": "fbp"}, {"name": "cgls", "iterations": 8}])
def test_a_tilted_scan_comes_out_as_an_upright_one(method):
    def result(true_deg, **stated):
        values = measured(TILTED["half turn"], BEADS, true_deg)
        return tomoserve.run(values, {"method": method, "geometry": {"pixel_mm": 1, **stated}})

    obeyed = result(2, axis_tilt_deg=0)
    assert error(result(2), BEADS) < 1.15 * error(result(0), BEADS) < 0.7 * error(obeyed, BEADS)
    assert "geometry.axis_tilt_deg" in obeyed.report["warnings"][0]


@pytest.mark.parametrize("name", ["half turn", "cone"])
def test_slabs_of_a_tilted_scan_join_exactly(name, tmp_path):
    geometry = TILTED[name]
    scan = Scan(projections=measured(geometry, BEADS, 3))
    job = parse_job(
        FBP | {"geometry": (SOURCE if geometry.divergent else {}) | {"axis_tilt_deg": 3}}
    )
    inputs, context = Inputs({"scan": [scan]}), Context(folder=tmp_path)
    plan = steps.prepare(job, inputs, context)
    parts = [(0, 64), (0, 1), (1, 30), (30, 62), (62, 64)]
    whole, *slabs = (steps.compute(plan, inputs, part, context).array for part in parts)
    np.testing.assert_allclose(np.concatenate(slabs), whole, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 3, 40), (40, 9, 15), (8, 8, 16), (13, 20, 17)])
@pytest.mark.parametrize("source", [{}, SOURCE])
def test_data_without_an_object_change_no_default(shape, source):
    noise = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    for values in (0 * noise, noise, 1e30 * noise):
        found = preview(Scan(projections=values, signal="line_integrals"), **source)
        json.dumps(found, allow_nan=False)
        used = found["job"]["geometry"]
        assert (used["views"], used["rows"], used["columns"], used["axis_tilt_deg"]) == (*shape, 0)
        assert math.copysign(1, used["angles_deg"]["step"]) == 1


@pytest.mark.parametrize("seed", [0, 5, 19, 51])
def test_a_sample_of_the_clean_study(seed):
    outcome = troubles.clean(seed)
    assert not outcome.wrong
    assert outcome.error < 1.02


def test_the_measured_neutron_scan_needs_no_angles(real_data):
    found = preview(io.read(real_data("neutron/sinogram_360_neutron_image.tif"), "scan"))
    assert (decided(found, "turn_deg"), decided(found, "closing_view")) == (360, True)
    assert found["findings"]["axis_column"] == pytest.approx(245.3, abs=0.5)


def test_the_measured_cylinder_needs_only_its_distances(real_data):
    scan = io.read(real_data("cone-cylinder"), "scan")
    found = preview(scan, source_to_axis_mm=308.7, source_to_detector_mm=457.7, pixel_mm=0.37026)
    assert decided(found, "rotation_axis") == "horizontal"
    assert found["job"]["geometry"]["angles_deg"]["step"] == -1
    assert decided(found, "axis_tilt_deg") == pytest.approx(1, abs=0.25)


def test_a_layout_that_fits_only_a_little_better_is_named():
    flat = Phantom(
        [
            Ellipsoid(0.02, (9, 19, 22)),
            Ellipsoid(0.02, (3.15, 5, 7), (2.7, 7, 8), 20),
            Ellipsoid(-0.015, (3.6, 6, 4), (-2.7, -6, -9)),
            Ellipsoid(0.03, (2.7, 3, 3), (-0.9, 9, -8)),
            Ellipsoid(0.03, (2.25, 3, 3), (4, -9, 3)),
        ]
    )
    sizes = {"pixel_mm": 1.8, "row_mm": 2.34, "centre_row": 10.7}
    sizes |= {"source_to_axis_mm": 250, "source_to_detector_mm": 500}
    beam = ConeBeam(angles_deg=37 + turn(360, 72), rows=27, columns=67, axis_column=32.725, **sizes)
    lying = flat.project(beam).transpose(0, 2, 1)
    job = FBP | {"geometry": sizes | {"angles_deg": {"start": 37, "step": 5}}}
    assert "fit 'view,column,row' a little" in tomoserve.run(lying, job).report["warnings"][0]
    stated = job | {"read": {"scan": {"axis_order": "view,column,row"}}}
    assert not tomoserve.run(lying, stated).report["warnings"]
