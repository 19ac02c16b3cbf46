from dataclasses import replace

import numpy as np
import pytest

import tomoserve
from testkit.orientation import assert_oriented
from tests.projection.cases import make_geometry, random_case, relative_error
from tests.projection.test_fbp import SCANS
from tomoserve import Grid, ParallelBeam
from tomoserve.arrays import on_host, to_host
from tomoserve.methods.common.iterative.priors import first_image
from tomoserve.phantoms import shepp_logan
from tomoserve.projection.cpu import instruction_sets
from tomoserve.projection.devices import backend_for
from tomoserve.projection.fbp import fbp
from tomoserve.projection.filters import WINDOWS, RowFilter, overhang
from tomoserve.projection.gridding.fbp import gridded_fbp, gridding_pays
from tomoserve.projection.gridding.plan import plan_for
from tomoserve.projection.weights import ray_weights

CPU = backend_for("cpu")
HEAD = shepp_logan(120, 0.02)
HALF_TURN = ParallelBeam(angles_deg=np.arange(200) * 0.9, columns=128)


def summed_waves(projections, geometry, grid):
    """What gridding approximates, for one slice, with no window and no 2D transform."""
    before, after = overhang(geometry, grid, True)
    plan = plan_for(geometry, grid, before, after)
    row_filter = RowFilter(CPU, geometry.columns, "ramp", before=before, after=after)
    filtered = np.empty((len(projections), row_filter.width))
    row_filter(projections[:, 0] * ray_weights(geometry) / geometry.pixel_mm, filtered)
    spectra = np.fft.fft(filtered, plan.length)[:, : len(plan.profile)] * plan.profile
    waves = 2j * np.pi * np.arange(len(plan.profile)) / plan.length
    _, y, x = (values[:, None] / geometry.pixel_mm for values in grid.coordinates_mm())
    spectra *= np.exp(waves * (geometry.axis_column + before))
    return sum(
        2
        * ((np.exp(waves * y * np.sin(turn)) * spectrum) @ np.exp(waves * x * np.cos(turn)).T).real
        for spectrum, turn in zip(spectra, np.radians(geometry.angles_deg), strict=True)
    )


@pytest.mark.parametrize("seed", range(6))
def test_each_twin_sums_the_plane_waves_on_any_grid(device, seed, monkeypatch):
    geometry, grid = random_case("parallel", seed)
    geometry, grid = geometry.select_rows(0, 1), grid.slab(0, 1)
    projections = np.random.default_rng(seed).standard_normal(geometry.shape, "f4")
    expected = summed_waves(projections, geometry, grid)
    for simd in instruction_sets()[: None if device == "cpu" else 1]:
        monkeypatch.setenv("TOMOSERVE_SIMD", simd)
        image = gridded_fbp(backend_for(device), projections, geometry, grid)[0]
        assert relative_error(image, expected) < 2e-3


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (33, 2)])
@pytest.mark.parametrize("scan", [(1, 1), (1, 9), (70, 2)])
def test_each_twin_takes_the_smallest_sizes(device, shape, scan):
    geometry = ParallelBeam(angles_deg=np.arange(scan[0]) * 7.0, columns=scan[1])
    grid, projections = Grid(shape=(1, *shape)), np.ones(geometry.shape, "f4")
    image = gridded_fbp(backend_for(device), projections, geometry, grid)[0]
    assert relative_error(image, summed_waves(projections, geometry, grid)) < 3e-3


def assert_like_the_backprojector(geometry, grid, **options):
    projections, truth = HEAD.project(geometry, 3), HEAD.sample(grid, 3)
    gridded = gridded_fbp(CPU, projections, geometry, grid, **options)
    plain = fbp(projections, geometry, grid, gridding=False, **options)
    errors = relative_error(gridded, truth), relative_error(plain, truth)
    assert relative_error(gridded, plain) < 0.4 * min(errors)
    assert errors[0] < 1.03 * errors[1]
    # Coarse voxels sample the thin skull by chance, in either.
    assert gridded.mean() == pytest.approx(
        plain.mean(), rel=1e-3, abs=float(abs(plain.mean() - truth.mean()))
    )
    return gridded, truth


@pytest.mark.parametrize("scan", SCANS)
def test_any_angles_and_centre_give_the_backprojectors_image(scan):
    geometry = ParallelBeam(**{"columns": 160} | SCANS[scan])
    assert_like_the_backprojector(geometry, Grid(shape=(1, 128, 128)))


@pytest.mark.parametrize("name", WINDOWS)
@pytest.mark.parametrize("clean", [False, True])
def test_any_filter_and_the_corners_give_the_backprojectors_image(name, clean):
    grid = Grid(shape=(1, 128, 128))
    options = {"filter": name, "clean_corners": clean, "continue_edges": clean}
    assert_oriented(*assert_like_the_backprojector(HALF_TURN, grid, **options))


@pytest.mark.parametrize(
    "grid",
    [
        Grid(shape=(1, 90, 141), voxel_mm=0.4, centre_mm=(0, 31, -17)),
        Grid(shape=(1, 51, 47), voxel_mm=2.7),
        Grid(shape=(1, 230, 230)),
    ],
)
def test_a_zoomed_coarse_or_wide_grid_gives_the_backprojectors_image(grid):
    assert_like_the_backprojector(HALF_TURN, grid)


def test_a_slice_has_the_same_bits_in_any_slab_layout_and_thread_count(device, monkeypatch):
    geometry = ParallelBeam(angles_deg=np.arange(45) * 4.0, rows=3, columns=50)
    grid, backend = Grid(shape=(3, 50, 50)), backend_for(device)
    projections = np.random.default_rng(0).random(geometry.shape, "f4")
    projections[:, 0] = np.nan
    monkeypatch.setenv("TOMOSERVE_THREADS", "1")
    whole = gridded_fbp(backend, backend.asarray(projections), geometry, grid)
    assert on_host(whole) == (device == "cpu")
    monkeypatch.setenv("TOMOSERVE_THREADS", "3")
    turned = np.asfortranarray(projections[:, 1:2], float)
    one = gridded_fbp(backend, turned, geometry.select_rows(1, 2), grid.slab(1, 2))
    assert np.isfinite(one).all()
    np.testing.assert_array_equal(one[0], to_host(whole)[1])


def test_gridding_is_chosen_for_large_parallel_slices_alone():
    fields = {"angles_deg": np.arange(900) / 5, "columns": 1024}
    scan, grid = ParallelBeam(**fields), Grid(shape=(1, 1024, 1024))
    assert gridding_pays(scan, grid, False)
    assert not gridding_pays(scan, Grid(shape=(1, 128, 128)), False)
    assert not gridding_pays(replace(scan, angles_deg=np.arange(18) * 10.0), grid, False)
    assert not gridding_pays(make_geometry("flat", 3000, 4000, **fields), grid, False)


def test_a_job_takes_gridding_by_itself_and_chosen_slices_are_those_of_the_whole():
    geometry = ParallelBeam(angles_deg=np.arange(360) / 2, rows=3, columns=384, pixel_mm=1 / 3)
    one = HEAD.project(geometry.select_rows(0, 1))
    projections = one * np.array([1, 1.1, 1.2], "f4")[:, None]
    job = {"method": {"name": "fbp"}, "geometry": geometry, "device": "cpu"}
    whole = tomoserve.run(projections, job)
    assert whole.report["findings"]["fourier_gridding"] is True
    chosen = tomoserve.run(projections, job | {"grid": {"slices": [1, 2]}})
    np.testing.assert_array_equal(chosen.array, whole.array[1:2])
    assert_oriented(chosen.array / 1.1, HEAD.sample(Grid(shape=(1, 384, 384), voxel_mm=1 / 3)))


def test_the_start_image_of_an_iterative_method_is_gridded():
    scan, grid = replace(HALF_TURN, columns=320, axis_column=160.0), Grid(shape=(1, 320, 320))
    projections = HEAD.project(scan)
    start = first_image(tomoserve.Projector(scan, grid, "cpu"), projections, nonnegative=False)
    np.testing.assert_array_equal(start, gridded_fbp(CPU, projections, scan, grid, filter="hann"))
