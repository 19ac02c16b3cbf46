"""`tomoserve.run`, and the steps that it shares with the workers."""

import json

import numpy as np
import pytest

import tomoserve
from testkit.orientation import assert_oriented
from tests.projection.cases import make_geometry, relative_error
from tomoserve import Grid, InputError
from tomoserve.phantoms import shepp_logan
from tomoserve.runtime import curves, local, slabs
from tomoserve.runtime.contract import Context, Plan

FBP = {"method": {"name": "fbp"}}


def scan(beam, rows=40):
    geometry = make_geometry(
        beam, angles_deg=np.arange(0, 360, 4), rows=rows, columns=64, pixel_mm=1.5
    )
    return shepp_logan(56, 0.02, solid=True).project(geometry), geometry


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_the_result_does_not_depend_on_the_cut(beam, device, monkeypatch):
    projections, geometry = scan(beam)
    job = FBP | {"geometry": geometry, "device": device.partition(":")[0]}
    whole = tomoserve.run(projections, job)
    monkeypatch.setattr(local, "available_bytes", lambda device: 1 << 20)
    cut = tomoserve.run(projections, job)
    grid = tomoserve.Grid(**cut.report["job"]["grid"])
    assert_oriented(cut.array, shepp_logan(56, 0.02, solid=True).sample(grid))
    assert whole.report["parts"] == 1 < cut.report["parts"]
    assert relative_error(cut.volume.array, whole.volume.array) < 1e-5


def test_the_reported_job_gives_the_same_result_without_assumptions():
    counts = 1000 * np.exp(-np.roll(scan("parallel", 2)[0][:45], 3, axis=2))
    first = tomoserve.run(counts, FBP)
    again = tomoserve.run(counts, json.loads(json.dumps(first.report["job"])))
    assert first.report["findings"]["axis_column"] == pytest.approx(34.5, abs=0.3)
    assert np.array_equal(first.array, again.array)
    assert any("not stated" in warning for warning in first.report["warnings"])
    assert not any("not stated" in warning for warning in again.report["warnings"])


def test_water_turns_attenuation_into_hu():
    projections, geometry = scan("flat", 1)
    job = FBP | {"geometry": geometry, "grid": Grid(shape=(1, 60, 60))}
    plain = tomoserve.run(projections[:, 0], job).volume
    hu = tomoserve.run(projections, job | {"output": {"water_per_mm": 0.004}}).volume
    assert (plain.unit, hu.unit) == ("1/mm", "HU")
    assert hu.array == pytest.approx(1000 * (plain.array / 0.004 - 1), abs=0.01)


def test_bad_readings_are_counted_and_the_callers_array_is_left_alone():
    projections, geometry = scan("parallel", 1)
    projections[3, 0, 30] = np.nan
    before = projections.copy()
    result = tomoserve.run(projections, FBP | {"geometry": geometry})
    assert np.isfinite(result.array).all()
    assert any("repaired" in warning for warning in result.report["warnings"])
    assert np.array_equal(projections, before, equal_nan=True)


def test_a_limited_angle_gets_a_warning():
    projections, geometry = scan("flat", 1)
    result = tomoserve.run(projections[:30], FBP | {"geometry": geometry.select_views(slice(30))})
    assert any("short of complete" in warning for warning in result.report["warnings"])


@pytest.mark.parametrize("source", [None, [], np.ones((3, 3), complex), {"mesh": "a.vtu"}, {}])
def test_what_is_no_input_is_refused(source):
    with pytest.raises(InputError):
        tomoserve.run(source, FBP)


@pytest.mark.parametrize("workers", [1, 2, 3, 64])
@pytest.mark.parametrize("memory", [1, 5000, 1 << 40])
def test_slabs_tile_the_slices_within_the_memory(workers, memory, tmp_path):
    context = Context(folder=tmp_path, workers=workers, memory_bytes=memory)
    parts = slabs.cut(203, context, bytes_each=100, updates_each=2e8)
    assert [k for part in parts for k in range(*part)] == list(range(203))
    assert all((stop - start) * 100 <= max(memory, 100) for start, stop in parts)
    assert len(parts) >= min(workers, 3)


def test_curves_join_by_their_rule_and_a_stopped_part_holds_its_value():
    rules = {"objective": "sum", "residual": "rms"}
    plan = Plan(job=FBP, shape=(4, 1, 1), parts=[(0, 1), (1, 4)], combine=rules)
    point = {"objective": 1, "residual": 1, "ssim": 0.2, "elapsed_s": 9}
    other = {"objective": 2, "residual": 3, "ssim": 0.6, "elapsed_s": 1}
    rows = curves.join(plan, {0: {1: point}, 1: {1: other, 2: other}})
    joined = {"objective": 3, "residual": 7**0.5, "ssim": 0.5, "elapsed_s": 9}
    assert rows == [pytest.approx({"iteration": n} | joined) for n in (1, 2)]
    assert curves.join(plan, {0: {0: point}, 1: {1: other}})[1] == {"iteration": 1} | other
