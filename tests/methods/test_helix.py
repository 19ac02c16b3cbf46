"""Helical jobs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import tomoserve
from testkit import xcist
from tomoserve import ConeBeam, Grid
from tomoserve.data import Scan
from tomoserve.methods.fbp import helix
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.preprocess import correction
from tomoserve.solvers import estimates, texture

ROD = Phantom([ellipse(0.02, (14, 12), (1, -2))])
DISTANCES = {"source_to_axis_mm": 100, "source_to_detector_mm": 200}


def beam(turns=8, **fields):
    common = {"angles_deg": np.arange(0, 360 * turns, 6), "feed_mm": 8, "detector": "curved"}
    return ConeBeam(rows=8, columns=40, pixel_mm=2, **DISTANCES, **common | fields)


def reconstruct(geometry, slices=None, scan=None):
    job = {"method": {"name": "fbp"}, "geometry": geometry}
    if slices:
        job["grid"] = Grid(shape=(slices, 36, 36))
    return tomoserve.run(ROD.project(geometry) if scan is None else scan, job)


def test_fbp_beats_xcist_on_its_own_helix(real_data):
    case = xcist.Helix(real_data("xcist/helix"))
    result = tomoserve.run(case.scan, case.job("fbp"))
    body, flat = case.scores(result.array)
    assert body <= xcist.OWN_BODY_HU and flat <= xcist.OWN_FLAT_HU


def test_slabs_of_counts_read_some_views_and_equal_the_whole(monkeypatch):
    geometry, random = beam(), np.random.default_rng(0)
    gains = random.uniform(0.97, 1.03, geometry.shape[1:])
    counts = random.poisson(1e4 * gains * np.exp(-ROD.project(geometry))).astype("u2")
    scan = Scan(projections=counts, flats=np.full((1, 8, 40), 10_000, "u2"))
    whole = reconstruct(geometry, 48, scan).array

    read, correct = [], correction.line_integrals
    monkeypatch.setattr(helix, "cut", lambda *_, **__: [(0, 5), (5, 24), (24, 30), (30, 48)])
    monkeypatch.setattr(
        "tomoserve.preprocess.line_integrals",
        lambda *given: read.append(given[5]) or correct(*given),
    )
    np.testing.assert_allclose(reconstruct(geometry, 48, scan).array, whole, atol=2e-6)
    assert sum(views.stop - views.start for views in read) < 2.5 * len(counts)


def test_the_ends_of_a_helix_are_named_and_nothing_is_made_up_beyond_them():
    result = reconstruct(beam(3), 40)
    assert "Only slices 9 to 30," in " ".join(result.report["warnings"])
    assert result.array[9:31, 12:22, 11:21] == pytest.approx(0.02, rel=0.03)
    assert not result.array[:4].any() and not result.array[-4:].any()
    assert not reconstruct(beam(3), 22).report["warnings"]


@pytest.mark.parametrize(
    "fields, words",
    [
        ({"feed_mm": 16}, "pitch is 2.00"),
        ({"angles_deg": np.arange(0, 150, 6)}, "short of complete"),
        ({"angles_deg": np.r_[0:500:6, 560:1000:6]}, "gap of 62 degrees"),
        ({"axis_column": 8}, "up to about 0.8"),
    ],
)
def test_what_a_helix_leaves_unmeasured_is_told(fields, words):
    assert words in " ".join(reconstruct(beam(3, **fields), 4).report["warnings"])


def test_a_golden_angle_helix_is_left_to_the_iterative_methods():
    geometry = beam(angles_deg=np.arange(200) * 137.508, feed_mm=0.25)
    with pytest.raises(tomoserve.InputError, match="Use tv"):
        reconstruct(geometry, 4)
    job = {"method": {"name": "tv", "iterations": 7}, "geometry": geometry}
    image = tomoserve.run(ROD.project(geometry), job | {"grid": Grid(shape=(4, 36, 36))}).array
    assert image[:, 12:22, 11:21] == pytest.approx(0.02, rel=0.05)


@pytest.mark.parametrize("sense", [1, -1])
def test_angles_that_start_again_after_each_turn_are_unwrapped(sense):
    geometry = beam(angles_deg=100 + sense * np.arange(0, 1080, 6))
    scan = np.random.default_rng(0).random(geometry.shape, np.float32)
    folded = beam(angles_deg=geometry.angles_deg % 360)
    result = reconstruct(folded, 8, scan)
    assert "start again" in " ".join(result.report["warnings"])
    np.testing.assert_allclose(result.array, reconstruct(geometry, 8, scan).array, atol=1e-5)


def test_texture_is_judged_in_one_slice_and_not_along_the_helix(monkeypatch):
    balls = [Ellipsoid(0.01, (3, 11, 11), (z, y, z * 3)) for z in (-5, 5) for y in (-24, 0, 24)]
    body = Phantom([ellipse(0.02, (44, 44)), *balls])
    geometry = replace(beam(angles_deg=np.arange(0, 720, 2)), rows=16, columns=110, feed_mm=16)
    values = body.project(geometry)
    judged = []
    monkeypatch.setattr(texture, "_is_textured", lambda image, **_: judged.append(image))
    texture.scan_is_textured(estimates.profile(values[:, 8:9]), geometry, values.__getitem__)
    (image,) = judged
    assert image[20:-20, 20:-20].std() < 0.03 * 0.02


def test_tv_has_less_windmill_than_fbp_where_it_keeps_texture():
    body = Phantom([*ROD.parts, *(Ellipsoid(0.02, (2, 4, 4), (z, 6, 0)) for z in (-3, 3))])
    geometry, grid = beam(angles_deg=np.arange(0, 720, 3)), Grid(shape=(6, 36, 36))
    truth, values = body.sample(grid, 3), body.project(geometry, 2)
    flat = (ndimage.maximum_filter(truth, 5) == ndimage.minimum_filter(truth, 5)) & (truth > 0)
    plain, smooth = (
        tomoserve.run(values, {"method": method, "geometry": geometry, "grid": grid}).array
        for method in ({"name": "fbp"}, {"name": "tv", "texture": "keep"})
    )
    assert smooth[flat].std() < plain[flat].std()
