"""One suite for every backend."""

import numpy as np
import pytest

from tests.projection.cases import (
    BEAMS,
    CONES,
    make_geometry,
    random_arrays,
    random_case,
    relative_error,
)
from tomoserve import FanBeam, Grid, InputError, ParallelBeam, Projector
from tomoserve.errors import DeviceError
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.projection.cpu import instruction_sets
from tomoserve.projection.fbp import fbp
from tomoserve.projection.projector import SlabProjector
from tomoserve.projection.symmetry import find_fold


def outputs(geometry, grid, device):
    volume, projections = random_arrays(geometry, grid)
    projector = Projector(geometry, grid, device)
    image = fbp(projections, geometry, grid, device=device)
    return [projector.forward(volume), projector.adjoint(projections), image]


@pytest.mark.parametrize("beam", BEAMS)
def test_adjoint_is_the_transpose(beam, device):
    for seed in range(40 if device == "cpu" else 8):
        geometry, grid = random_case(beam, seed)
        volume, projections = random_arrays(geometry, grid, seed)
        projector = Projector(geometry, grid, device)
        there = projector.forward(volume).astype(float) * projections
        back = projector.adjoint(projections).astype(float) * volume
        # Against the size that a sum of such signed terms typically has.
        assert abs(there.sum() - back.sum()) <= 2e-5 * np.linalg.norm(there), seed


@pytest.mark.parametrize("beam", BEAMS)
def test_every_device_agrees_with_the_portable_kernels(beam, device, monkeypatch):
    for seed in range(100, 116 if device == "cpu" else 106):
        case = random_case(beam, seed)
        monkeypatch.setenv("TOMOSERVE_SIMD", "portable")
        expected = outputs(*case, "cpu")
        for simd in instruction_sets() if device == "cpu" else ["portable"]:
            monkeypatch.setenv("TOMOSERVE_SIMD", simd)
            for got, wanted in zip(outputs(*case, device), expected, strict=True):
                assert relative_error(got, wanted) < 1e-4, (seed, simd)


@pytest.mark.parametrize("beam", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("pixels_a_voxel", [0.5, 1, 4])
def test_ellipses_project_to_their_chords(beam, pixels_a_voxel, device):
    grid = Grid(shape=(1, 512, 512), voxel_mm=0.5)
    phantom = Phantom([ellipse(0.02, (110, 80), (5, -8), 20), ellipse(0.02, (15, 25), (50, 20))])
    geometry = make_geometry(
        beam,
        angles_deg=np.arange(3, 360, 21),
        columns=int(600 * pixels_a_voxel),
        pixel_mm=0.5 / pixels_a_voxel * (1 if beam == "parallel" else 1.5),
        axis_column=290.3 * pixels_a_voxel,
    )
    projected = Projector(geometry, grid, device).forward(phantom.sample(grid, 2))
    assert relative_error(projected, phantom.project(geometry)) < 0.005


@pytest.mark.parametrize("beam", CONES)
def test_ellipsoids_project_to_their_chords(beam, device):
    grid = Grid(shape=(72, 96, 90), centre_mm=(2, 1, -1))
    phantom = Phantom(
        [Ellipsoid(1, (30, 42, 35), (3, 2, -3), 20), Ellipsoid(1, (9, 9, 9), (14, 15, 5))]
    )
    geometry = make_geometry(
        beam,
        150,
        300,
        angles_deg=np.arange(0, 720, 67),
        rows=90,
        columns=110,
        pixel_mm=2,
        centre_row=41.2,
    )
    projected = Projector(geometry, grid, device).forward(phantom.sample(grid, 2))
    assert relative_error(projected, phantom.project(geometry, 2)) < 0.01


@pytest.mark.parametrize("beam", ["cone", "curved cone"])
def test_a_point_lands_where_the_conventions_say(beam, device):
    grid, angles = Grid(shape=(33, 65, 65)), np.array([0.0, 30, 100, 250])
    volume = np.zeros(grid.shape, np.float32)
    volume[16 + 6, 32 - 20, 32 + 11] = 1
    z, y, x, turn = 6, 20, 11, np.radians(angles)
    s, w = x * np.cos(turn) + y * np.sin(turn), 80 - x * np.sin(turn) + y * np.cos(turn)
    geometry = make_geometry(beam, 80, 120, angles_deg=angles, rows=61, columns=201, pixel_mm=0.5)
    shadow = Projector(geometry, grid, device).forward(volume)
    u = (shadow.sum(1) * geometry.column_mm()).sum(1) / shadow.sum((1, 2))
    v = (shadow.sum(2) * geometry.row_heights_mm()).sum(1) / shadow.sum((1, 2))
    assert u == pytest.approx(120 * (np.arctan(s / w) if geometry.curved else s / w), abs=0.05)
    assert v == pytest.approx(120 * z / (np.hypot(s, w) if geometry.curved else w), abs=0.05)


@pytest.mark.parametrize("beam", ["parallel", "flat"])
def test_projections_agree_with_astra(beam):
    astra = pytest.importorskip("astra")
    angles, grid = np.arange(0, 360, 7), Grid(shape=(1, 256, 256))
    image = Phantom([ellipse(1, (100, 60), (10, -20), 30), ellipse(2, (9, 20), (60, -30))]).sample(
        grid, 2
    )
    if beam == "parallel":
        kind, rays = "strip", astra.create_proj_geom("parallel", 1.2, 300, np.radians(angles))
    else:
        kind = "line_fanflat"
        rays = astra.create_proj_geom("fanflat", 1.2, 300, np.radians(angles), 300, 150)
    theirs = astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(256, 256)))
    ours = Projector(make_geometry(beam, angles_deg=angles, columns=300, pixel_mm=1.2), grid, "cpu")
    assert relative_error(ours.forward(image)[:, 0], theirs.FP(image[0])) < 0.003


@pytest.mark.parametrize("beam", ["parallel", "flat", "curved"])
def test_a_slice_gets_the_same_bits_in_any_stack_and_on_any_threads(beam, monkeypatch):
    geometry = make_geometry(beam, angles_deg=np.arange(0, 360, 5), rows=47, columns=90)
    grid = Grid(shape=(47, 70, 67))
    volume, projections = random_arrays(geometry, grid)
    monkeypatch.setenv("TOMOSERVE_THREADS", "3")
    whole = outputs(geometry, grid, "cpu")
    monkeypatch.setenv("TOMOSERVE_THREADS", "1")
    for start, stop in [(0, 1), (5, 8), (9, 14), (20, 28), (30, 47)]:
        rows, slab = geometry.select_rows(start, stop), grid.slab(start, stop)
        part = SlabProjector(rows, slab, ["cpu"])
        assert np.array_equal(part.forward(volume[start:stop]), whole[0][:, start:stop])
        assert np.array_equal(part.adjoint(projections[:, start:stop]), whole[1][start:stop])
        again = fbp(projections[:, start:stop], rows, slab)
        assert relative_error(again, whole[2][start:stop]) < 1e-6


@pytest.mark.parametrize("beam", ["parallel", "flat", "curved"])
@pytest.mark.parametrize("axis", [119.5, 110.2])
@pytest.mark.parametrize(
    "angles", [np.arange(0, 361.0), 733.3 - np.arange(360), np.arange(0, 180, 0.5)]
)
def test_a_regular_scan_of_one_slice_is_folded_to_the_same_result(beam, axis, angles):
    geometry = make_geometry(beam, angles_deg=angles, columns=240, axis_column=axis)
    grid = Grid(shape=(1, 171, 171))
    assert bool(find_fold(geometry, grid)) == (axis == 119.5 or len(set(angles % 90)) < 180)
    volume, projections = random_arrays(geometry, grid)
    folded, plain = Projector(geometry, grid, "cpu"), SlabProjector(geometry, grid, ["cpu"])
    assert relative_error(folded.forward(volume), plain.forward(volume)) < 1e-4
    assert relative_error(folded.adjoint(projections), plain.adjoint(projections)) < 1e-4


def test_weights_are_never_negative(device):
    for beam in BEAMS:
        geometry, grid = random_case(beam, 7)
        volume, projections = (np.maximum(a - 2, 0) * 1e6 for a in random_arrays(geometry, grid))
        projector = Projector(geometry, grid, device)
        assert projector.forward(volume).min() >= 0
        assert projector.adjoint(projections).min() >= 0


def test_a_detector_that_misses_the_grid_sees_nothing(device):
    geometry = ParallelBeam(angles_deg=[0, 10], columns=8, axis_column=-100)
    projector = Projector(geometry, Grid(shape=(1, 8, 8)), device)
    assert not projector.forward(np.ones((1, 8, 8))).any()
    assert not projector.adjoint(np.ones((2, 1, 8))).any()


def test_any_real_array_is_taken_and_left_unchanged():
    projector = Projector(
        ParallelBeam(angles_deg=[0, 30], columns=12), Grid(shape=(1, 8, 8)), "cpu"
    )
    image = np.arange(64).reshape(8, 8)
    expected = projector.forward(image[None].astype(np.float32))
    frozen = image.astype(np.float32)
    frozen.flags.writeable = False
    for variant in (image, image.astype(">f8"), np.asfortranarray(image), image.tolist(), frozen):
        assert np.array_equal(projector.forward(variant), expected)
    assert expected.dtype == np.float32


def test_mistakes_are_named():
    geometry, grid = ParallelBeam(angles_deg=[0], rows=2, columns=4), Grid(shape=(2, 4, 4))
    with pytest.raises(InputError, match=r"\(2, 4, 4\), not \(4, 4, 2\)"):
        Projector(geometry, grid, "cpu").forward(np.ones((4, 4, 2)))
    with pytest.raises(InputError, match="each row is one slice"):
        Projector(geometry, Grid(shape=(3, 4, 4)), "cpu")
    with pytest.raises(InputError, match="not Grid and ParallelBeam"):
        Projector(grid, geometry)
    with pytest.raises(InputError, match="real numbers, not complex"):
        Projector(geometry, grid, "cpu").forward(np.ones(grid.shape, complex))
    with pytest.raises(InputError, match="list of finite angles"):
        ParallelBeam(angles_deg={"start": 0, "step": 1}, columns=4)
    with pytest.raises(DeviceError, match="empty"):
        Projector(geometry, grid, [])
    near = FanBeam(angles_deg=[0], columns=4, source_to_axis_mm=5, source_to_detector_mm=50)
    with pytest.raises(InputError, match="would pass through"):
        Projector(near, Grid(shape=(1, 64, 64)), "cpu")
