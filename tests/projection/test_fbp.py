from dataclasses import replace

import numpy as np
import pytest

from testkit.orientation import assert_oriented
from tests.projection.cases import make_geometry, random_case, relative_error
from tomoserve import Grid
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse, shepp_logan
from tomoserve.projection.cpu import instruction_sets
from tomoserve.projection.devices import backend_for
from tomoserve.projection.fbp import fbp, rows_seen
from tomoserve.projection.filters import WINDOWS
from tomoserve.projection.views import tabulate
from tomoserve.projection.weights import missing_angle_deg

GRID = Grid(shape=(1, 128, 128))
DISC = Phantom([ellipse(0.02, (52, 48), (3, -4), 20)])
INSIDE = Phantom([ellipse(1, (47, 43), (3, -4), 20)]).sample(GRID) > 0
FULL = np.arange(0, 360, 1.0)
RANDOM = np.random.default_rng(0)
SCANS = {
    "full": {"angles_deg": FULL},
    "first view repeated": {"angles_deg": np.arange(0, 361.0)},
    "descending and unwrapped": {"angles_deg": 700 - FULL},
    "two turns": {"angles_deg": np.arange(0, 720, 2.0)},
    "a turn and a quarter": {"angles_deg": np.arange(0, 450.0)},
    "uneven": {"angles_deg": np.r_[np.arange(0, 100, 0.25), np.arange(100, 360, 1.5)]},
    "golden": {"angles_deg": np.arange(400) * 137.50776},
    "shuffled": {"angles_deg": RANDOM.permutation(FULL)},
    "short": {"angles_deg": np.arange(30, 245.0)},
    "short, descending across 0": {"angles_deg": np.arange(100, -120.0, -1)},
    "three quarters": {"angles_deg": np.arange(0, 270.0)},
    "a wedge lost": {"angles_deg": np.r_[FULL[:100], FULL[140:]]},
    "axis a little off": {"angles_deg": FULL, "axis_column": 72.3},
    "offset left": {"angles_deg": FULL, "columns": 90, "axis_column": 14.2},
    "offset right": {"angles_deg": FULL, "columns": 90, "axis_column": 76.5},
}


def geometry_of(beam, **fields):
    pixel = 1 if beam == "parallel" else 1.5
    return make_geometry(beam, **{"columns": 160, "pixel_mm": pixel} | fields)


@pytest.mark.parametrize("beam", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("scan", SCANS)
def test_every_coverage_gives_a_flat_disc(beam, scan):
    geometry = geometry_of(beam, **SCANS[scan])
    image = fbp(DISC.project(geometry, 3), geometry, GRID, filter="hann")
    assert np.abs(image[INSIDE] / 0.02 - 1).max() < 0.015
    assert missing_angle_deg(geometry) < 1


@pytest.mark.parametrize("angles", [np.arange(180.0), np.arange(181.0), np.arange(-90, 90, 1.5)])
@pytest.mark.parametrize("axis", [79.5, 65.0])
def test_a_half_turn_is_enough_for_a_parallel_beam(angles, axis):
    geometry = geometry_of("parallel", angles_deg=angles, axis_column=axis)
    image = fbp(DISC.project(geometry, 3), geometry, GRID, filter="hann")
    assert np.abs(image[INSIDE] / 0.02 - 1).max() < 0.01


@pytest.mark.parametrize("beam", ["parallel", "flat"])
def test_a_sparse_full_scan_is_not_taken_for_a_short_one(beam):
    geometry = geometry_of(beam, angles_deg=np.arange(0, 360, 24))
    image = fbp(DISC.project(geometry, 3), geometry, GRID)
    assert image[INSIDE].mean() == pytest.approx(0.02, rel=0.01)
    assert missing_angle_deg(geometry) == 0


def test_a_limited_angle_is_measured():
    assert missing_angle_deg(geometry_of("parallel", angles_deg=np.arange(120))) == pytest.approx(
        60
    )


def test_filters_keep_the_mean_and_pass_ever_less_noise(device):
    geometry = geometry_of("flat", angles_deg=FULL[::2])
    noisy = DISC.project(geometry) + np.random.default_rng(1).normal(0, 0.02, geometry.shape)
    images = [fbp(noisy, geometry, GRID, filter=name, device=device)[INSIDE] for name in WINDOWS]
    assert [image.mean() for image in images] == pytest.approx([0.02] * 4, rel=0.003)
    assert (np.diff([image.std() for image in images]) < 0).all()


@pytest.mark.parametrize("beam", ["parallel", "flat"])
def test_an_object_wider_than_the_detector_has_no_bright_rim(beam):
    geometry = geometry_of(beam, angles_deg=FULL, columns=128)
    projections = Phantom([ellipse(0.02, (90, 90))]).project(geometry)
    row = fbp(projections, geometry, GRID)[0, 64, 3:-3]
    assert np.abs(row / 0.02 - 1).max() < 0.25
    assert fbp(projections, geometry, GRID, continue_edges=False)[0, 64, 3] > 0.04


def test_clean_corners_are_air_and_change_nothing_inside():
    geometry = geometry_of("flat", angles_deg=FULL, columns=128)
    clean, plain = (
        fbp(DISC.project(geometry, 3), geometry, GRID, clean_corners=on) for on in (True, False)
    )
    assert abs(clean[0, :10, :10].mean()) < 1e-4 < 1e-3 < plain[0, :10, :10].mean()
    assert relative_error(clean[INSIDE], plain[INSIDE]) < 1e-5


def test_micrometres_give_the_same_image_scaled():
    def image(unit):
        geometry = make_geometry(
            "flat", 300 * unit, 450 * unit, angles_deg=FULL, columns=160, pixel_mm=1.5 * unit
        )
        projections = shepp_logan(128 * unit, 0.02 / unit).project(geometry)
        return fbp(projections, geometry, Grid(shape=GRID.shape, voxel_mm=unit)) * unit

    assert relative_error(image(0.002), image(2)) < 1e-4


@pytest.mark.parametrize("scan", ["full", "short", "offset left"])
@pytest.mark.parametrize("beam", ["cone", "curved cone"])
def test_fdk_is_within_one_percent_in_the_central_slices(beam, scan, device):
    grid = Grid(shape=(12, 128, 128))
    geometry = geometry_of(beam, rows=24, centre_row=12.7, **SCANS[scan])
    body = [
        Ellipsoid(0.02, (60, 52, 48), (0, 3, -4), 20),
        Ellipsoid(0.02, (12, 12, 12), (0, 20, 15)),
        Ellipsoid(0.005, (3, 8, 8), (2, 15, -25)),  # Tells up from down.
    ]
    volume = fbp(Phantom(body).project(geometry, 2), geometry, grid, device=device)
    assert_oriented(volume, Phantom(body).sample(grid))
    assert volume[:, 64:90, 40:70].mean((1, 2)) == pytest.approx(0.02, rel=0.01)
    assert volume[:, 40:48, 75:83].mean((1, 2)) == pytest.approx(0.04, rel=0.01)


def test_a_slab_needs_only_the_rows_it_is_said_to_see():
    grid = Grid(shape=(40, 48, 48))
    geometry = geometry_of("cone", angles_deg=FULL[::6], rows=50, columns=64)
    projections = np.random.default_rng(2).random(geometry.shape, np.float32)
    whole = fbp(projections, geometry, grid)
    for part in [(0, 7), (7, 23), (39, 40)]:
        start, stop = rows_seen(geometry, grid.slab(*part))
        slab = fbp(projections[:, start:stop], geometry.select_rows(start, stop), grid.slab(*part))
        assert stop - start < 25
        assert relative_error(slab, whole[slice(*part)]) < 1e-5


@pytest.mark.parametrize("beam", ["cone", "curved cone"])
def test_one_slice_is_the_twin_of_that_slice_among_many(beam, monkeypatch):
    """It has a kernel of its own. The last three columns of the table lift each view's rows."""
    for seed in range(12):
        (geometry, grid), random = random_case(beam, seed), np.random.default_rng(seed)
        views = tabulate(geometry, grid := replace(grid, shape=(5, *grid.shape[1:])))
        views.table[:, 6:] = random.normal(0, [0.01, 0.01, 1], (len(views.table), 3))
        filtered = random.random(geometry.shape, np.float32)
        for simd in instruction_sets():
            monkeypatch.setenv("TOMOSERVE_SIMD", simd)
            many, single = np.zeros((2, *grid.shape), np.float32)
            backend_for("cpu").backproject(views, filtered, many)
            for k in range(5):
                own = replace(views, first_height=views.first_height + k * views.slice_height)
                backend_for("cpu").backproject(own, filtered, single[k : k + 1])
            assert relative_error(single, many) < 1e-4, (seed, simd)
