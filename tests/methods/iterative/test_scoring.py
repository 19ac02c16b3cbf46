import numpy as np
import pytest

from testkit.iterative import BODY, WATER, Planned, Recorder, job_for, noisy, setting
from tomoserve import quality, run
from tomoserve.data import Volume
from tomoserve.errors import InputError
from tomoserve.runtime import curves

GEOMETRY, GRID = setting(views=60, side=64)
SCAN, TRUTH = noisy(GEOMETRY, 2e4), Volume(voxels=BODY.sample(GRID, 2), unit="1/mm")
REGIONS = {
    "background": {"x_mm": 12, "y_mm": 10, "radius_mm": 6},
    "dense": {"x_mm": -10, "y_mm": 8, "radius_mm": 4, "edge_mm": 7},
}


def test_streamed_scores_join_to_those_of_the_whole():
    job = job_for({"name": "cgls", "iterations": 3}, GEOMETRY, GRID)
    result = run({"scan": SCAN, "reference": TRUTH}, job)
    planned, parts = Planned(job, scan=SCAN, reference=TRUTH), {(0, 1): {}, (1, 3): {}}
    for part in parts:
        planned.compute(part, recorder := Recorder())
        parts[part] = recorder.points
    plan = planned.plan.model_copy(update={"parts": list(parts)})
    joined = curves.join(plan, dict(enumerate(parts.values())))[-1]
    assert joined | {"elapsed_s": 0} == pytest.approx(result.metrics[-1] | {"elapsed_s": 0})
    for name, measure in (("psnr_db", quality.psnr), ("ssim", quality.ssim)):
        expected = pytest.approx(measure(result.array, TRUTH.array))
        assert joined[name] == expected and result.report["findings"][name] == expected


def test_regions_show_what_tv_gains_over_fbp_in_either_unit():
    def measured(name, **fields):
        job = job_for({"name": name, "regions": REGIONS}, GEOMETRY, GRID, **fields)
        return run(SCAN, job).report["findings"]["regions"]["dense"]

    ramp, ours, hu = (
        measured("fbp"),
        measured("tv"),
        measured("fbp", output={"water_per_mm": WATER}),
    )
    assert ours["mean"] == pytest.approx(2 * WATER, rel=0.02)
    assert ours["cnr"] > 3 * ramp["cnr"]
    assert 0.3 < ours["edge_width_mm"] < 1.1 * ramp["edge_width_mm"]
    assert (hu["snr"], hu["cnr"]) == pytest.approx((ramp["snr"], ramp["cnr"]), rel=1e-3)


@pytest.mark.parametrize(
    ("reference", "region", "message"),
    [
        (Volume(voxels=np.zeros((3, 8, 8))), {}, "shape"),
        (Volume(voxels=TRUTH.voxels, unit="HU"), {}, "water_per_mm"),
        (TRUTH, {"x_mm": 40}, "from the middle"),
        (TRUTH, {"slice": 3}, "0 to 2"),
        (TRUTH, {"radius_mm": 0.1}, "at least one voxel"),
    ],
)
def test_what_does_not_fit_the_result_is_refused(reference, region, message):
    method = {"name": "fbp", "regions": {"a": {"radius_mm": 3} | region}}
    with pytest.raises(InputError, match=message):
        run({"scan": SCAN, "reference": reference}, job_for(method, GEOMETRY, GRID))


@pytest.mark.parametrize(("stretch", "warned"), [(1, 0), ((2, 1, 1), 1), ((1, 1.1, 1.1), 1)])
def test_a_reference_with_other_voxels_is_named_in_a_warning(stretch, warned):
    reference = Volume(voxels=TRUTH.voxels, spacing_mm=tuple(np.multiply(GRID.spacing_mm, stretch)))
    result = run({"scan": SCAN, "reference": reference}, job_for({"name": "fbp"}, GEOMETRY, GRID))
    assert sum("reference's voxels" in each for each in result.report["warnings"]) == warned
