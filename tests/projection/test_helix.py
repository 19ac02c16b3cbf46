"""Weighted FBP, and its CUDA twin."""

from functools import cache

import numpy as np
import pytest

from testkit.orientation import assert_oriented
from tests.projection.cases import make_geometry, relative_error
from tomoserve import Grid
from tomoserve.phantoms import Ellipsoid, Phantom, ellipse
from tomoserve.projection.fbp import fbp
from tomoserve.projection.helical import weighted_fbp

GRID = Grid(shape=(12, 64, 64), voxel_mm=2)
# The ball's height and the tilt of its outline show a wrong feed, direction or row.
BODY = Phantom([ellipse(0.02, (52, 48), (3, -4), 20), Ellipsoid(0.02, (8, 14, 14), (2, 22, 19))])
TRUTH = BODY.sample(GRID, 3)
FLAT = Phantom([ellipse(1, (45, 41), (3, -4), 20), Ellipsoid(-1, (14, 21, 21), (2, 22, 19))])
FLAT = FLAT.sample(GRID) > 0


def helix(beam="curved helix", pitch=1.0, step=3.0, rows=8, **fields):
    """It covers GRID, with rows and pixels of 2 mm at the axis."""
    turns = (24 + 2.6 * rows) / abs(pitch * 2 * rows) + 0.7
    angles = 17 + step * np.arange(int(turns * 360 / abs(step)))
    common = {"angles_deg": angles, "rows": rows, "columns": 72, "pixel_mm": 3}
    return make_geometry(beam, feed_mm=pitch * 2 * rows, **common | fields)


@cache
def fdk():
    circle = make_geometry("cone", angles_deg=np.arange(0, 360, 3), rows=19, columns=72, pixel_mm=3)
    return fbp(BODY.project(circle, 2), circle, GRID)


def assert_right(geometry, device="cpu"):
    image = fbp(BODY.project(geometry, 2), geometry, GRID, device=device)
    assert_oriented(image, TRUTH)
    assert np.sqrt(np.mean((image - TRUTH)[FLAT] ** 2)) < 0.012 * 0.02
    assert image[FLAT].mean() == pytest.approx(0.02, rel=0.003)
    ball = np.s_[:, 11:31, 31:52]
    # As sharp as FDK on a circle, with the same pixels.
    assert relative_error(image[ball], TRUTH[ball]) < 1.1 * relative_error(fdk()[ball], TRUTH[ball])


@pytest.mark.parametrize("beam", ["helix", "curved helix"])
@pytest.mark.parametrize("pitch, step", [(0.3, 3), (-0.75, 3.1), (1, -3), (1.5, 3), (-1.5, -2.9)])
def test_any_pitch_and_direction_gives_the_object(beam, pitch, step):
    assert_right(helix(beam, pitch, step))


def test_the_cuda_twin_gives_the_object(gpu):
    assert_right(helix(pitch=-1.2), gpu)


def test_unusual_scans_give_the_object():
    angles, random = helix().angles_deg, np.random.default_rng(0)
    assert_right(helix(angles_deg=random.permutation(angles + random.uniform(-1, 1, len(angles)))))
    assert_right(helix(centre_row=2.2, axis_column=33.25))
    assert_right(helix(pitch=0.6, columns=46, axis_column=9.3))
    assert_right(helix(rows=1))
    assert_right(helix(rows=40, pitch=1e-3, angles_deg=np.arange(0, 360, 3)))


def test_a_slab_is_the_same_as_in_the_whole_and_needs_few_views(monkeypatch):
    geometry, grid = helix(pitch=1.5, angles_deg=np.arange(0, 2900, 7)), Grid(shape=(230, 20, 20))
    projections = np.random.default_rng(0).random(geometry.shape, np.float32)
    whole = fbp(projections, geometry, grid)
    monkeypatch.setattr(weighted_fbp, "_CHUNK_BYTES", 1)
    for part in [(0, 7), (100, 121), (229, 230)]:
        views = weighted_fbp.views_needed(geometry, grid.slab(*part))
        assert views.stop - views.start < len(projections) / 3
        slab = fbp(projections, geometry, grid.slab(*part))
        assert relative_error(slab, whole[slice(*part)]) < 1e-4


def test_thick_slices_use_every_row():
    geometry = helix()
    noise = np.random.default_rng(0).standard_normal(geometry.shape, np.float32)
    thin, thick = (
        fbp(noise, geometry, Grid(shape=(2, 32, 32), voxel_mm=2, slice_mm=mm)) for mm in (2, 10)
    )
    assert thick.std() < 0.65 * thin.std()
