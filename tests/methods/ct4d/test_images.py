from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special

from testkit.cases import breathing as cases
from testkit.cases.breathing import ct, moving, simulate
from testkit.dicom import assert_valid
from tomoserve import io
from tomoserve.data import Placement
from tomoserve.errors import InputError
from tomoserve.runtime.local import run

TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 900, (20, 22, 24)), 0.8)
KINDS = pytest.mark.parametrize("kind", ["tetra", "hexahedron"])


def block(kind="tetra", low=3.2, high=15.9):
    nodes, cells = cases.lattice(np.ones((3, 3, 3), bool), kind)
    jitter = np.random.default_rng(1).uniform(-0.1, 0.1, nodes.shape) * (nodes % 3 > 0)
    return low + (nodes + jitter) * (high - low) / 3, cells


@KINDS
def test_no_motion_gives_the_ct_back_and_a_shift_shifts_it(kind):
    rest, shifted = simulate(ct(TEXTURE), moving(*block(kind), [0, (3, -1, 2)])).array
    np.testing.assert_allclose(rest, TEXTURE, atol=0.01)
    np.testing.assert_allclose(shifted[6:18, 3:15, 7:19], TEXTURE[4:16, 4:16, 4:16], atol=0.01)
    np.testing.assert_array_equal(shifted[:3], TEXTURE[:3].astype(np.float32))


@KINDS
def test_stretched_water_is_lighter(kind):
    points, cells = block(kind)
    water, mesh = ct(np.zeros(TEXTURE.shape)), moving(points, cells, [(points - 3.2) * (0.1, 0, 0)])
    np.testing.assert_allclose(simulate(water, mesh).array[0, 4:16, 4:16, 4:17], -90.91, atol=0.01)
    other_line = simulate(water, mesh, hu_slope=1100, hu_intercept=-1100)
    assert other_line.array[0, 9, 9, 9] == pytest.approx(-100, abs=0.01)


def test_an_organ_leaves_its_surroundings_behind_and_no_outline():
    shares = [
        np.clip(np.minimum(np.arange(n) - 2.75, 12.75 - np.arange(n)), 0, 1) for n in TEXTURE.shape
    ]
    hu = 40 - 840 * np.einsum("i,j,k", *shares)
    (moved,) = simulate(ct(hu), moving(*block("tetra", 3.25, 12.25), [(7, 0, 0)])).array
    # Each of a voxel's 64 quadrature points is worth 13 HU here.
    np.testing.assert_allclose(moved, np.roll(hu, 7, axis=2), atol=27)


def test_blur_is_the_gaussian_integrated_over_voxels():
    hu = np.full((20, 20, 20), -1000.0)
    hu[6:14, 6:14, 6:14] = 0
    (image,) = simulate(ct(hu), moving(*block("hexahedron", 5.5, 13.5), [0]), sigma_mm=1.2).array
    x = np.arange(20)[:, None] + np.linspace(-0.495, 0.495, 100)
    profile = (special.ndtr((x - 5.5) / 1.2) - special.ndtr((x - 13.5) / 1.2)).mean(axis=1)
    np.testing.assert_allclose(image, 1000 * np.einsum("i,j,k", *[profile] * 3) - 1000, atol=0.1)


def test_tilted_uneven_slices_and_padding():
    heights = np.cumsum(np.resize([1.0, 1.0, 1.6], 20))
    hu = np.broadcast_to(20 * heights[:, None, None], TEXTURE.shape).copy()
    hu[:, 0] = -2000
    placement = Placement(positions_mm=np.outer(heights, (0, -0.1, 1)))
    volume = replace(ct(hu), placement=placement, padding=-2000)
    rest, lifted = simulate(volume, moving(*block(), [0, (0, 0, 2.5)])).array
    np.testing.assert_allclose(rest, hu, atol=0.01)
    # Uneven slices lie 0.15 mm off the middle of their voxels, at either end of the move.
    np.testing.assert_allclose(lifted[6:13, 9, 9], 20 * (heights[6:13] - 2.5), atol=20 * 0.3)
    assert (lifted[:, 0] == -2000).all()


def test_unit_axes_and_increments_can_be_stated():
    points, cells = block()
    step, to_ras_m = 0.02 * points[:, ::-1], np.array([-1e-3, -1e-3, 1e-3])
    expected = simulate(ct(TEXTURE), moving(points, cells, [step, 2 * step])).array
    mesh = moving(points * to_ras_m, cells, [step * to_ras_m] * 2)
    result = simulate(ct(TEXTURE), mesh, length_unit="m", axes="RAS", accumulation="incremental")
    assert np.sqrt(np.mean((result.array - expected) ** 2)) < 0.2
    assert result.report["job"]["method"]["displacement"] == "displacement"
    with pytest.raises(InputError, match="fits with length_unit 'm' and axes 'RAS'"):
        simulate(ct(TEXTURE), mesh)


def test_a_ct_without_a_place_comes_back_in_that_of_the_mesh():
    bare = replace(ct(TEXTURE), placement=None, spacing_mm=None)
    placed = simulate(bare, moving(*block(), [0])).volume
    np.testing.assert_allclose(placed.placement.positions_mm, ct(TEXTURE).placement.positions_mm)


def test_twin_agrees(device):
    points, cells = block("hexahedron")
    mesh = moving(points, cells, [(points - 9) * (-0.4, 0.7, 0.1) + np.sin(points / 4)])
    expected = simulate(ct(TEXTURE), mesh).array
    difference = simulate(ct(TEXTURE), mesh, device.split(":")[0]).array - expected
    assert np.sqrt(np.mean(difference**2)) < 0.5 < np.abs(expected - TEXTURE).mean()


def test_pulled_cube():
    volume, points, cells, pull = cases.pulled_cube(5)
    tenth = moving(points, cells, [0.1 * pull])
    for steps in (1, 5, 10, 100):
        (row,) = simulate(volume, tenth, density="incremental", steps=steps).metrics
        assert row["mass_error_percent"] * steps == pytest.approx(0.75, abs=0.15)
    result = simulate(volume, moving(points, cells, [0.1 * pull, pull]))
    for image, row in zip(result.array, result.metrics, strict=True):
        assert abs(row["mass_error_percent"]) < 0.001
        assert abs(cases.voxel_mass_error_percent(image, volume)) < 0.1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda p: {"u": [0 * p, -1.5 * p]}, r"phase 1, tetrahedron \d+ .* is inverted"),
        (lambda p: {"u": [0 * p, p[1:]]}, "phase 1, the field 'u' holds 63 rows"),
        (lambda p: {"u": [np.nan * p]}, "not finite"),
        (lambda p: {"force": [p], "velocity": [p]}, "force, velocity"),
        (lambda p: {"pressure": [p[:, :1]]}, "no displacements"),
    ],
)
def test_bad_motion_is_named(fields, message):
    points, cells = block()
    with pytest.raises(InputError, match=message):
        simulate(ct(TEXTURE), replace(moving(points, cells, []), fields=fields(points)))


def test_a_phase_can_be_projected(tmp_path):
    simulate(ct(TEXTURE), moving(*block(), [0, (0, 0, 1)])).save(tmp_path / "4d.nii.gz")
    job = {
        "method": {"name": "project"},
        "read": {"volume": {"phase": 1}},
        "geometry": {"beam": "parallel", "angles_deg": [0, 90]},
    }
    assert run(tmp_path / "4d.nii.gz", job).array.shape[:2] == (2, 20)


def test_lung_darkens_and_its_dicom_is_valid(real_data, tmp_path):
    from tomoserve.io.dicom import write_series

    volume = io.read(real_data("lung/3DCT_lung.mha"), "volume")
    mask = io.read(real_data("lung/3DCT_lung_baseline_mask.mha"), "volume").array > 0
    result = simulate(volume, cases.breathing_lung(volume, mask, (4, 8, 8), phases=2))
    rest, inhaled = result.array
    assert np.abs(rest - volume.array).max() < 0.1
    assert np.median(inhaled[mask]) < np.median(rest[mask]) - 3
    assert result.volume.phases == ("0%", "50%")
    assert_valid(write_series(result.volume, tmp_path)[::60])
