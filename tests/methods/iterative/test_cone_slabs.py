"""Cone-beam jobs in overlapping slabs, and the ends of their volumes."""

import re
from dataclasses import replace

import numpy as np
import pytest

from testkit.iterative import WATER, Planned, job_for, noisy, relative
from tomoserve import ConeBeam, Grid, run
from tomoserve.data import Inputs, Scan
from tomoserve.errors import LimitError
from tomoserve.methods.tv.parameters import Tv
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.service.jobs.workers import check_memory
from tomoserve.spec.job import parse_job

ROD = ellipse(WATER, (13, 12), (1, -1))
BEADS = [Ellipsoid(WATER, (3, 3, 3), (z, 6 * np.sin(z), 6 * np.cos(z))) for z in range(-36, 37, 5)]
GRID = Grid(shape=(64, 32, 32))


def cone(side=32, rows=64, views=48, distance=4, **fields):
    """Its pixels are 1 mm at the axis, and its source `distance` widths away."""
    distances = {"source_to_axis_mm": distance * side, "source_to_detector_mm": 2 * distance * side}
    common = {"angles_deg": np.arange(views) * 360 / views, "pixel_mm": 2, **distances}
    return ConeBeam(rows=rows, columns=side, **common | fields)


CIRCLE = cone(centre_row=30.2)
HELIX = cone(rows=8, angles_deg=-np.arange(0, 3000, 7.5), feed_mm=10, detector="curved")


@pytest.mark.parametrize(
    "geometry, method",
    [
        (CIRCLE, {"name": "tv", "iterations": 7}),
        (CIRCLE, {"name": "cl", "iterations": 10, "prior_axes": "3d"}),
        (CIRCLE, {"name": "osem", "iterations": 3}),
        (HELIX, {"name": "tv", "iterations": 4, "subsets": 8}),
        (replace(HELIX, feed_mm=-10), {"name": "osem", "iterations": 2}),
    ],
)
def test_no_slice_shows_the_cut(geometry, method):
    scan = noisy(geometry, 10_000, Phantom([ROD, *BEADS]))
    whole, cut = (run(scan, job_for(method | {"slabs": n}, geometry, GRID)) for n in (1, 3))
    assert cut.report["job"]["method"]["slabs"] == 3
    assert max(map(relative, cut.array, whole.array)) < 0.01


@pytest.mark.parametrize("geometry", [CIRCLE, HELIX])
def test_a_slab_reads_only_its_rows_or_views(geometry):
    scan = noisy(geometry, 10_000, Phantom([ROD]))
    job = job_for({"name": "tv", "iterations": 1, "slabs": 4}, geometry, GRID)
    planned = Planned(job | {"preprocess": {"signal": "counts"}}, scan=scan)
    part = planned.plan.parts[0]
    expected = planned.compute(part)
    # The first part is at the bottom, which this helix reaches last.
    scan.projections[np.s_[:150] if geometry.helical else np.s_[:, 32:]] = 1
    assert np.array_equal(planned.compute(part), expected)


@pytest.mark.parametrize("name", ["tv", "cl"])
def test_material_that_runs_out_of_the_cone_leaves_no_streaks(name):
    geometry, grid = cone(48, rows=32, views=90, distance=2), Grid(shape=(32, 48, 48))
    scan = noisy(geometry, 20_000, Phantom([ellipse(WATER, (19, 18), (1, -1))]))
    result = run(scan, job_for({"name": name}, geometry, grid))
    assert result.array[:, 14:32, 14:32].mean(axis=(1, 2)) == pytest.approx(WATER, rel=0.02)


@pytest.mark.parametrize(
    "geometry",
    [cone(rows=8), cone(rows=8, angles_deg=np.arange(0, 720, 10), feed_mm=4)],
)
def test_slices_that_no_ray_reaches_stay_empty(geometry):
    job = job_for({"name": "tv", "iterations": 2, "slabs": 3}, geometry, GRID)
    image = run(noisy(geometry, 10_000, Phantom([ROD])), job).array
    assert not image[:16].any() and not image[-16:].any()


def demand(geometry, grid, **method):
    scan = Scan(projections=np.broadcast_to(np.float32(0), geometry.shape))
    job = parse_job(job_for({"name": "tv", **method}, geometry, grid))
    return job.check(Inputs({"scan": [scan]})).memory_bytes


def test_a_large_job_asks_for_the_memory_of_one_slab():
    lab, grid = cone(2000, rows=2000, views=2000, distance=6), Grid(shape=(2000, 2000, 2000))
    assert demand(lab, grid) < demand(lab, grid, slabs=1) / 4
    angles = np.arange(0, 30 * 360, 0.36)
    clinic = cone(512, rows=64, distance=1.2, angles_deg=angles, feed_mm=64, detector="curved")
    grid = Grid(shape=(1800, 512, 512))
    assert demand(clinic, grid) < demand(clinic, grid, slabs=1) / 4


def test_a_small_job_stays_whole_and_its_refusal_names_slabs_that_fit():
    small, grid = cone(256, rows=256, views=384, distance=6), Grid(shape=(256, 256, 256))
    scan = Scan(projections=np.broadcast_to(np.float32(0), small.shape))
    job = parse_job(job_for({"name": "tv"}, small, grid))
    asked = job.check(Inputs({"scan": [scan]}))
    assert asked.memory_bytes == demand(small, grid, slabs=1)
    with pytest.raises(LimitError, match=r"method.slabs to (\d+)") as refusal:
        check_memory(asked.memory_bytes, third := asked.memory_bytes // 3, asked.mend)
    count = int(re.findall(r"slabs to (\d+)", str(refusal.value))[0])
    assert demand(small, grid, slabs=count) <= third < demand(small, grid, slabs=count // 2)
    assert "No number" in asked.mend(1 << 20)


def test_the_plan_needs_no_more_than_was_asked_for():
    job = job_for({"name": "tv", "slabs": 4}, CIRCLE, GRID)
    plan = Planned(job, scan=noisy(CIRCLE, phantom=Phantom([ellipse(WATER, (9, 9))]))).plan
    assert 0.8 < plan.memory_bytes / demand(CIRCLE, GRID, slabs=4) <= 1


def test_a_wide_cone_stays_whole_and_says_so(monkeypatch):
    wide = cone(512, rows=512, views=360, distance=0.75)
    assert len(Tv().cone_parts(wide, Grid(shape=(24, 512, 512), centre_mm=(200, 0, 0)))) == 1
    monkeypatch.setattr(Tv, "least_cut_bytes", 0)
    job = job_for({"name": "tv", "iterations": 1}, CIRCLE, GRID)
    assert "too wide" in " ".join(run(noisy(CIRCLE), job).report["warnings"])
