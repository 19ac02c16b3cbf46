import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from tomoserve.data import Inputs
from tomoserve.errors import InputError
from tomoserve.spec.job import parse_job


def check(source, job=None, **method):
    inputs = Inputs({role: [data] for role, data in source.items()})
    return parse_job({"method": {"name": "sr", **method}, **(job or {})}).check(inputs)


def at(distance):
    return {"regions": [{"geometry": {"source_to_axis_mm": distance}}]}


def test_the_demand_has_the_shape_of_the_result(scanned, pair):
    assert check(scanned).output_shape == (80, 80, 80)
    assert check(scanned, variant="B").output_shape == (40, 40, 40)
    assert check(scanned, **at(103)).output_shape == (120, 120, 120)
    assert check(pair).output_shape == (40, 40, 40)


@pytest.mark.parametrize(
    ("method", "message", "field"),
    [
        (at(120), "ratio .* is 2.5", "method.regions.0"),
        (at(300), "from 2 to 16", "method.regions.0"),
        (at(50), "training needs 8", "method.regions.0"),
        (at(900), "zoomed scan of region 0", "method.regions.0.geometry.source_to_detector_mm"),
        ({"factor": 4}, "4, the factor of this job", "method.regions.0"),
        ({"regions": [{"centre_mm": [0, 0, 60]}]}, "beyond the edge", "method.regions.0.centre_mm"),
        ({"regions": [{"centre_mm": [0, 16, 16]}]}, "field of view", "method.regions.0.centre_mm"),
        ({"regions": [{}, {}]}, "one entry for each", "method.regions"),
        ({"slices": 4}, "odd", "method.slices"),
        ({"network": "unet", "depth": 5}, "only to the msd", "method.depth"),
    ],
)
def test_a_wrong_job_is_refused(scanned, method, message, field):
    with pytest.raises(InputError, match=message) as refusal:
        check(scanned, **method)
    assert refusal.value.field == field


@pytest.mark.parametrize("counts", [False, True])
def test_a_region_in_the_air_is_refused(scanned, counts):
    values = np.pad(scanned["scan"].projections, [(0, 0), (20, 20), (20, 20)])
    if counts:
        values = np.random.default_rng(0).poisson(1e4 * np.exp(-values))
    wide = {"rows": 80, "columns": 80, "axis_column": 39.5, "centre_row": 39.5}
    scan = replace(scanned["scan"], projections=values, geometry=scanned["scan"].geometry | wide)
    check({**scanned, "scan": scan}, regions=[{"centre_mm": [0, 16, 0]}])
    for centre in ([0, 28, 0], [29, 0, 0]):
        with pytest.raises(InputError, match="in the air"):
            check({**scanned, "scan": scan}, regions=[{"centre_mm": centre}])


def test_scans_must_be_circular_cones_and_the_zoom_must_say_how_close(scanned):
    with pytest.raises(InputError, match="circular cone"):
        check(scanned, {"geometry": {"feed_mm": 5}})
    with pytest.raises(InputError, match="its own source_to_axis_mm"):
        check({**scanned, "zoom": replace(scanned["zoom"], geometry={})})


@pytest.mark.parametrize(
    ("role", "change", "message"),
    [
        ("region", {"spacing_mm": None}, "Set method.factor"),
        ("region", {"spacing_mm": (2.0, 1.0, 1.0)}, "the same along every axis"),
        ("region", {"unit": "HU"}, "same unit"),
        ("volume", {"voxels": np.zeros((20, 20, 20))}, "outside the object"),
        ("volume", {"voxels": np.zeros((2, 20, 20, 20))}, "read.volume.phase"),
    ],
)
def test_volumes_that_do_not_pair_are_refused(pair, role, change, message):
    with pytest.raises(InputError, match=message):
        check({**pair, role: replace(pair[role], **change)})


@pytest.mark.parametrize(
    "roles", [(), ("scan",), ("zoom",), ("volume", "zoom"), ("scan", "region")]
)
def test_inputs_that_make_no_job_are_refused(scanned, pair, roles):
    with pytest.raises(InputError, match="sr trains on"):
        check({role: (scanned | pair)[role] for role in roles})


def test_a_job_is_checked_without_pytorch():
    code = "import sys, tomoserve.spec.job; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
