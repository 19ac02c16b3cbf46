"""The pair on any trajectory."""

from dataclasses import replace

import numpy as np
import pytest

from testkit import trajectories
from testkit.trajectories import as_vectors, circle, tumbling, wobbling
from tests.projection.cases import (
    BEAMS,
    make_geometry,
    random_arrays,
    random_case,
    relative_error,
)
from tomoserve import Grid, InputError, Projector, VectorBeam
from tomoserve.geometry.orbits import regular_scan
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse

KINDS = ["cone", "parallel", "flat"]
BODY = Phantom(
    [Ellipsoid(0.02, (24, 28, 26), (1, -1, 2), 20), Ellipsoid(0.01, (8, 6, 10), (6, 9, -7), 50)]
)


def random_trajectory(kind, seed):
    """Any direction, skewed pixels, a source from very near to far, and any size of voxel."""
    geometry, grid = random_case(kind, seed)
    scan, random = as_vectors(geometry), np.random.default_rng(seed)
    vectors = scan.vectors.reshape(-1, 4, 3).copy()
    noise = random.uniform(-0.2, 0.2, vectors.shape) * scan.pixel_mm
    vectors[:, 1:] += noise[:, 1:] * ((1, 1, 0) if kind == "flat" else 1)
    if kind == "flat":
        vectors[:, 3, :2] = 0
        return replace(scan, vectors=vectors), grid
    if kind == "cone":
        vectors[:, :2] *= 1 + grid.shape[0] * grid.slice_mm / geometry.orbit_radius_mm
    return tumbling(replace(scan, vectors=vectors), seed), grid


@pytest.mark.parametrize("kind", KINDS)
def test_the_twins_are_transposes_and_agree_on_random_trajectories(kind, device, monkeypatch):
    for seed in range(6 if device == "cpu" else 3):
        geometry, grid = random_trajectory(kind, seed)
        assert not regular_scan(geometry, grid)
        x, y = random_arrays(geometry, grid)
        projector = Projector(geometry, grid, device)
        there, back = projector.forward(x), projector.adjoint(y)
        gap = np.vdot(there.astype(float), y) - np.vdot(back.astype(float), x)
        assert abs(gap) < 1e-4 * np.linalg.norm(there)
        with monkeypatch.context() as patch:
            patch.setenv("TOMOSERVE_SIMD", "portable")
            plain = Projector(geometry, grid, "cpu")
            assert relative_error(there, plain.forward(x)) < 2e-4
            assert relative_error(back, plain.adjoint(y)) < 2e-4


@pytest.mark.parametrize("name", ["laminography", "saddle", "tomosynthesis", "cone", "parallel"])
def test_projections_are_within_one_percent_of_the_chords(name):
    if name in KINDS:
        regular = make_geometry(name, 90, 120, angles_deg=np.arange(12), rows=80, columns=90)
        geometry = tumbling(wobbling(as_vectors(regular), degrees=10))
    else:
        geometry = getattr(trajectories, name)(9, 80, 1.2)
    grid = Grid(shape=(70, 84, 80), voxel_mm=0.75, slice_mm=0.8, centre_mm=(1, -1, 1))
    projected = Projector(geometry, grid).forward(BODY.sample(grid, 2))
    assert relative_error(projected, BODY.project(geometry, 2)) < 0.01


@pytest.mark.parametrize("beam", ["flat", "parallel"])
def test_a_level_scan_keeps_its_slices_apart(beam):
    scan = as_vectors(make_geometry(beam, angles_deg=np.arange(0, 360, 21), rows=3, columns=200))
    vectors = scan.vectors.copy()
    vectors[:, 3:5] += np.random.default_rng(0).uniform(-3, 3, (len(vectors), 2))
    geometry, grid = replace(scan, vectors=vectors), Grid(shape=(3, 130, 130))
    disc, scales = Phantom([ellipse(1, (50, 55), (3, -4), 30)]), np.float32([[1], [0], [2]])
    projected = Projector(geometry, grid).forward(disc.sample(grid, 3) * scales[..., None])
    assert relative_error(projected, disc.project(geometry, 3) * scales) < 0.005
    assert not projected[:, 1].any()


@pytest.mark.parametrize("beam", BEAMS)
def test_every_geometry_converts_to_vectors_and_finds_its_tuned_kernel_again(beam):
    geometry, grid = random_case(beam, 1)
    if beam == "parallel":
        grid = replace(grid, slice_mm=geometry.row_mm, centre_mm=(0, *grid.centre_mm[1:]))
    geometry = geometry.select_views(np.argsort(geometry.angles_deg))
    geometry = replace(geometry, angles_deg=np.linspace(-400, 300, 14))
    scan, (x, _) = as_vectors(geometry), random_arrays(geometry, grid)
    assert regular_scan(scan, grid)
    expected = Projector(geometry, grid).forward(x)
    assert relative_error(Projector(scan, grid).forward(x), expected) < 1e-4
    ball = Phantom([Ellipsoid(1, tuple(np.multiply((9, 5, 7), grid.voxel_mm)), grid.centre_mm, 30)])
    assert relative_error(ball.project(scan), ball.project(geometry)) < 1e-4


def test_a_circle_off_the_origin_is_tuned_and_a_twentieth_of_a_pixel_is_not():
    scan, grid = circle(8, 48), Grid(shape=(20, 30, 30), centre_mm=(7, 5, 3))
    moved = scan.vectors + np.r_[3, 5, 7, 3, 5, 7, [0] * 6]
    _, local = regular_scan(replace(scan, vectors=moved), grid)
    assert local.centre_mm == pytest.approx((0, 0, 0), abs=1e-6)
    moved[3, 5] += scan.row_mm / 20
    assert not regular_scan(replace(scan, vectors=moved), grid)


def test_threads_views_and_slabs_change_nothing(monkeypatch):
    geometry, grid = tumbling(circle(10, 40)), Grid(shape=(30, 40, 36))
    x, y = random_arrays(geometry, grid)
    projector = Projector(geometry, grid)
    there, back = projector.forward(x), projector.adjoint(y)
    monkeypatch.setenv("TOMOSERVE_THREADS", "3")
    assert np.array_equal(projector.forward(x), there)
    assert np.array_equal(projector.adjoint(y), back)
    assert relative_error(projector.select_views(slice(2, 5)).forward(x), there[2:5]) < 1e-6
    assert relative_error(Projector(geometry, grid.slab(7, 19)).adjoint(y), back[7:19]) < 1e-4
    assert Projector(geometry, grid).adjoint(np.abs(y)).min() >= 0


VIEW = [0, -500, 0, 0, 300, 0, 1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"vectors": [VIEW[:11]]}, "twelve numbers"),
        ({"vectors": [VIEW, [np.nan, *VIEW[1:]]]}, "view 1, a number is missing"),
        ({"vectors": [[*VIEW[:9], 2, 0, 0]]}, "point the same way"),
        ({"vectors": [[*VIEW[:9], 0, 1, 0]]}, "run along the detector"),
        ({"vectors": [[0, -500, 9, *VIEW[3:]]], "beam": "fan"}, "must be level"),
        ({"vectors": [[0, -3, 0, *VIEW[3:]]]}, "inside the grid"),
        ({"vectors": [[*VIEW[:8], 0.1, *VIEW[9:]]], "detector": "curved"}, "circle or a helix"),
    ],
)
def test_mistakes_are_named(fields, said):
    with pytest.raises(InputError, match=said):
        geometry = VectorBeam(rows=8, columns=8, **fields)
        Projector(geometry, Grid(shape=(8, 8, 8))).forward(np.ones((8, 8, 8)))
