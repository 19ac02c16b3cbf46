import numpy as np
import pytest

from testkit.iterative import BODY, WATER, Planned, relative, setting
from tomoserve import phantoms, run
from tomoserve.data import Volume
from tomoserve.errors import InputError
from tomoserve.resolve import describe_geometry, resolve_scan
from tomoserve.spec.geometry import GeometrySpec, GridSpec

GRID = setting(slices=4)[1]
VOLUME = Volume(voxels=BODY.sample(GRID, 4), spacing_mm=GRID.spacing_mm, unit="1/mm")
SOURCE = {"source_to_axis_mm": 200, "source_to_detector_mm": 400}
BEAMS = {
    "parallel": {},
    "fan": {"beam": "fan", **SOURCE},
    "curved": {"detector": "curved", **SOURCE},
    "cone": {"beam": "cone", "views": 20, **SOURCE},
    "helix": {"beam": "cone", "feed_mm": 6, "angles_deg": {"step": 30}, "views": 24, **SOURCE},
}


def project(volume=VOLUME, geometry=None, device="cpu", **method):
    job = {"method": {"name": "project", **method}, "geometry": geometry or {}, "device": device}
    return run(volume, job)


@pytest.mark.parametrize("geometry", BEAMS.values(), ids=BEAMS)
def test_the_scan_states_a_geometry_in_which_it_is_right(geometry, device):
    lens = phantoms.Phantom([phantoms.Ellipsoid(WATER, (14, 18, 22), (1, 5, -6))])
    grid = setting(slices=16)[1]
    volume = Volume(voxels=lens.sample(grid, 3), spacing_mm=grid.spacing_mm, unit="1/mm")
    result = project(volume, geometry, device.split(":")[0])
    setup = resolve_scan(GeometrySpec(), GridSpec(), result.data)
    assert not setup.warnings and not setup.find_axis
    assert result.data.signal == "line_integrals"
    assert relative(result.array, lens.project(setup.geometry, 2)) < 0.04


@pytest.mark.parametrize("beam", ["fan", "helix"])
def test_noise_depends_on_the_seed_and_not_on_the_cut(beam):
    job = {"method": {"name": "project", "photons": 500, "seed": 3}, "geometry": BEAMS[beam]}
    planned = Planned(job, volume=VOLUME)
    counts, length = planned.compute(), planned.plan.shape[planned.plan.axis]
    np.testing.assert_array_equal(planned.joined([(0, 1), (1, length)]), counts)
    assert (project(geometry=BEAMS[beam], photons=500, seed=4).array != counts).mean() > 0.9
    expected = 500 * np.exp(-project(geometry=BEAMS[beam]).array)
    scores = (counts - expected) / np.sqrt(expected)
    assert abs(scores.mean()) < 0.05 and scores.std() == pytest.approx(1, abs=0.05)


def test_hu_with_padding_and_oblong_pixels_give_the_same_scan():
    plain, hu = project().array, 1000 * (VOLUME.array / WATER - 1)
    hu[:, 0] = -2000
    guessed = project(Volume(voxels=hu, spacing_mm=GRID.spacing_mm, padding=-2000.0))
    assert relative(guessed.array, plain) < 1e-5
    assert "assumed HU" in guessed.report["warnings"][0]
    tall = VOLUME.array.reshape(4, 16, 2, 32).mean(axis=2)
    oblong = Volume(voxels=tall, spacing_mm=(2.0, 4.0, 2.0), unit="1/mm")
    assert relative(project(oblong).array, plain) < 0.05


def test_a_dose_study_runs_from_a_volume_and_the_report_repeats_it():
    def score(photons):
        scan = project(photons=photons)
        np.testing.assert_array_equal(run(VOLUME, scan.report["job"]).array, scan.array)
        job = {"method": {"name": "fbp"}, "grid": GRID}
        return run({"scan": scan.data, "reference": VOLUME}, job).report["findings"]["psnr_db"]

    assert score(1e5) > score(1e3) + 3


@pytest.mark.parametrize(
    ("geometry", "field"),
    [
        ({"beam": "fan"}, "geometry.source_to_axis_mm"),
        ({"beam": "parallel", "feed_mm": 2}, "geometry.feed_mm"),
        ({"angles_deg": [0, 40], "views": 3}, "geometry.views"),
        ({"pixel_mm": 1e-4}, "geometry.pixel_mm"),
        ({"rows": 3}, "geometry.rows"),
        ({"source_to_axis_mm": 20, "source_to_detector_mm": 40}, "grid.voxel_mm"),
    ],
)
def test_a_geometry_that_cannot_work_is_refused(geometry, field):
    with pytest.raises(InputError) as refusal:
        project(geometry=geometry)
    assert refusal.value.field == field


def test_a_stated_detector_is_kept():
    geometry = setting("fan", slices=4)[0]
    assert project(geometry=describe_geometry(geometry)).array.shape == geometry.shape
