import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from tomoserve import preprocess
from tomoserve.data import Scan
from tomoserve.errors import InputError
from tomoserve.geometry import ParallelBeam
from tomoserve.phantoms import Phantom, ellipse, shepp_logan

GEOMETRY = ParallelBeam(angles_deg=np.arange(120) * 1.5, columns=160)
BODY = Phantom([ellipse(0.015, (55, 45), (4, -6)), ellipse(0.02, (9, 14), (20, 5), 30)])
TRUE = BODY.project(GEOMETRY, 2)
COUNTS = 5000 * np.exp(-TRUE)


def corrected(values, geometry=GEOMETRY, flats=None, darks=None, **options):
    scan = Scan(projections=values, flats=flats, darks=darks)
    calibration = preprocess.calibrate(scan, geometry, **options)
    return preprocess.line_integrals(scan, geometry, calibration, slice(None))


def signal_of(values, geometry=GEOMETRY):
    return preprocess.calibrate(Scan(projections=values), geometry).signal


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.parametrize(
    ("geometry", "phantom"),
    [
        (GEOMETRY, BODY),
        (GEOMETRY, Phantom([ellipse(0.001, (20, 20))])),
        (GEOMETRY, Phantom([ellipse(0.01, (100, 110))])),
        (replace(GEOMETRY, axis_column=12.0), BODY),
    ],
    ids=["whole", "faint", "wider than the detector", "offset detector"],
)
def test_the_signal_is_detected(geometry, phantom):
    true = phantom.project(geometry)
    photons = np.random.default_rng(0).poisson(20000 * np.exp(-true))
    for scale in (1e-4, 1, 300):
        assert signal_of(true * scale) == "line_integrals"
    assert signal_of(-np.log(photons / 20000)) == "line_integrals"
    assert signal_of(photons.astype(">u2")) == "counts"
    assert signal_of(20000 * np.exp(-true)) == "counts"
    assert signal_of(photons / 20000) == "transmission"
    assert signal_of(np.exp(-true)) == "transmission"


def test_what_was_detected_is_reported_and_can_be_given_back():
    scan = Scan(projections=np.random.default_rng(0).poisson(COUNTS))
    found = preprocess.calibrate(scan, GEOMETRY)
    assert found.open_beam == pytest.approx(5000, rel=0.003)
    assert ["preprocess.open_beam" in warning for warning in found.warnings] == [True]
    values = json.loads(json.dumps(preprocess.decisions(found)))
    assert values.pop("beam_hardening") is None
    assert preprocess.calibrate(scan, GEOMETRY, **values) == replace(found, warnings=())


def test_the_job_wins_over_the_file_and_the_file_over_the_look():
    stated = Scan(projections=COUNTS, signal="line_integrals")
    assert preprocess.calibrate(stated, GEOMETRY).signal == "line_integrals"
    assert preprocess.calibrate(stated, GEOMETRY, signal="counts").signal == "counts"
    np.testing.assert_allclose(corrected(COUNTS, open_beam=5000 * np.e).values, TRUE + 1, atol=0.01)


def test_an_open_beam_that_no_edge_shows_is_flagged():
    counts = 5000 * np.exp(-Phantom([ellipse(0.02, (80, 100), (0, 15))]).project(GEOMETRY))
    assert "no edge is air" in preprocess.calibrate(Scan(projections=counts), GEOMETRY).warnings[0]


def test_counts_that_are_all_zero_are_refused():
    with pytest.raises(InputError, match="not counts"):
        corrected(0 * COUNTS, signal="counts")


@pytest.mark.parametrize("flat", [1, 5000])
def test_flats_that_were_applied_already_are_not_applied_again(flat):
    flats, darks = np.full((2, 1, 160), flat), np.full((2, 1, 160), flat // 50)
    for values in (TRUE, np.exp(-TRUE)):
        result = corrected(values, flats=flats, darks=darks, rings=False)
        np.testing.assert_allclose(result.values, TRUE, atol=1e-5)


def test_flats_and_darks_are_applied_for_each_pixel():
    random = np.random.default_rng(0)
    gain, dark = random.uniform(3000, 6000, (1, 1, 160)), random.uniform(90, 110, (1, 1, 160))
    flats, darks = np.concatenate([gain * 0.9, gain * 1.1]) + dark, np.repeat(dark, 11, 0)
    result = corrected(gain * np.exp(-TRUE) + dark, flats=flats, darks=darks, rings=False)
    np.testing.assert_allclose(result.values, TRUE, atol=1e-5)
    np.testing.assert_allclose(result.photons, gain, rtol=1e-5)
    assert (result.values.dtype, result.repaired) == (np.float32, {})


@pytest.mark.parametrize("views", [120, 5])
@pytest.mark.parametrize(
    "phantom",
    [
        shepp_logan(150),
        Phantom([ellipse(1, (50, 50)), ellipse(-1, (47, 47))]),
        Phantom([ellipse(1, (2, 2), (0, 5)), ellipse(1, (2, 2), (0, -5))]),
        Phantom([ellipse(1, (0.8, 0.8), (30, 0))]),
    ],
    ids=["head", "tube", "two rods", "wire"],
)
def test_clean_line_integrals_pass_unchanged(phantom, views):
    geometry = GEOMETRY.select_views(slice(views))
    values = phantom.project(geometry)
    result = corrected(values, geometry)
    assert np.array_equal(result.values, values)
    assert (result.photons, result.repaired) == (None, {})
    assert not np.shares_memory(result.values, values)


def test_bad_readings_are_repaired_and_counted():
    counts = COUNTS.copy()
    counts[5, 0, 70], counts[9, 0, 0], counts[50, 0, 88:90] = 0, -3, 0
    counts[20, 0, 60], counts[21, 0, 159] = np.nan, np.inf
    counts[:, 0, 100], counts[:, 0, 64:66], counts[:, 0, 80] = 0, 65535, np.nan
    result = corrected(counts, rings=False)
    assert result.repaired == {
        "zero or negative readings": 4,
        "NaN or infinite readings": 2,
        "dead columns": 4,
    }
    assert np.abs(result.values - TRUE).max() < 0.12
    assert rms(result.values - TRUE) < 0.003


def test_bad_line_integrals_are_repaired_and_negative_noise_is_kept():
    values = TRUE - 0.01
    values[7, 0, 70], values[8, 0, 71], values[9, 0, 72] = np.nan, -np.inf, 3e38
    values[:, 0, 90] = 0
    result = corrected(values)
    assert result.repaired == {"NaN or infinite readings": 3, "dead columns": 1}
    np.testing.assert_allclose(result.values, TRUE - 0.01, atol=0.06)


def test_a_dead_column_is_found_in_a_centred_cylinder():
    true = Phantom([ellipse(0.02, (60, 60))]).project(GEOMETRY)
    values = true.copy()
    values[:, 0, 95] = 0
    np.testing.assert_allclose(corrected(values).values, true, atol=0.01)


def test_a_dropped_frame_is_filled_from_its_neighbours():
    counts = COUNTS.copy()
    counts[40] = 0
    assert rms(corrected(counts).values[40] - TRUE[40]) < 0.01


@pytest.mark.parametrize("views", [[0], [40, 41]])
def test_a_frame_without_beam_is_filled_from_its_neighbours(views):
    counts, darks = COUNTS + 100, np.full((1, 1, 160), 100.0)
    counts[views] = np.random.default_rng(0).normal(100, 2, counts[views].shape)
    result = corrected(counts, flats=darks + 5000, darks=darks, rings=False)
    assert rms((result.values - TRUE)[views]) < 0.03 and result.repaired


def test_a_plate_that_turns_edge_on_is_no_frame_without_beam():
    plate = Phantom([ellipse(0.004, (1200, 100))]).project(GEOMETRY)
    result = corrected(5e4 * np.exp(-plate), flats=np.full((1, 1, 160), 5e4), rings=False)
    assert plate.min(axis=2).max() > 5 and not result.repaired


def test_a_blind_border_does_not_make_counts_pass_for_line_integrals():
    counts = COUNTS.copy()
    counts[..., :5] = counts[..., -5:] = 0
    assert rms(corrected(counts, rings=False).values - TRUE) < 0.01
    offset = BODY.project(replace(GEOMETRY, axis_column=2.0))
    assert signal_of(np.rint(9000 * offset)[..., :70]) == "line_integrals"


def test_a_pixel_that_is_dead_in_the_flats_is_replaced():
    flats, counts = np.full((3, 1, 160), 5000.0), COUNTS.copy()
    flats[..., 77], counts[..., 77] = 2, np.random.default_rng(0).poisson(2, (120, 1))
    result = corrected(counts, flats=flats, rings=False)
    assert result.repaired == {"dead columns": 1}
    assert (result.photons == 5000).all()
    assert rms((result.values - TRUE)[..., 77]) < 0.02


@pytest.mark.parametrize("centre", [(-20, 10), (3, 0)])
def test_rays_that_no_photon_crossed_stay_dark(centre):
    true = TRUE + Phantom([ellipse(2, (8, 8), centre)]).project(GEOMETRY)
    result = corrected(np.random.default_rng(0).poisson(5000 * np.exp(-true)))
    assert result.values[true > 15].min() > 7


@pytest.mark.parametrize("fill", [0.0, np.nan, np.inf, -5.0])
def test_a_row_of_nothing_never_gives_nan(fill):
    counts = np.concatenate([COUNTS, np.full_like(COUNTS, fill)], axis=1)
    result = corrected(counts, replace(GEOMETRY, rows=2), open_beam=5000)
    assert result.repaired == {"dead rows": 1}
    assert (result.values[:, 1] == 0).all()


@pytest.mark.parametrize("span", [180, 360])
def test_stripes_are_removed_without_bias(span):
    geometry = replace(GEOMETRY, angles_deg=np.arange(240) * span / 240)
    random, true = np.random.default_rng(0), BODY.project(geometry, 2)
    gain = 1 + 0.01 * random.standard_normal(160)
    gain[[50, 97, 98]] = 0.85, 1.1, 1.12
    counts = random.poisson(1e5 * gain * np.exp(-true))
    before, after = (
        (corrected(counts, geometry, open_beam=1e5, rings=rings).values - true).mean(axis=(0, 1))
        for rings in (False, "auto")
    )
    # Rings come from the steps between columns.
    assert rms(np.diff(after)) < rms(np.diff(before)) / 5
    assert abs(after.mean()) < 0.003 * true.mean()


def test_columns_whose_error_follows_the_signal_are_replaced():
    counts = np.random.default_rng(0).poisson(20 * COUNTS).astype(float)
    counts[..., 60] -= 9000
    counts[..., 112] = 1e5 * (counts[..., 112] / 1e5) ** 1.5
    before, after = (corrected(counts, rings=rings).values - TRUE for rings in (False, True))
    for column in (60, 112):
        assert after[..., column].std() < before[..., column].std() / 3


@pytest.mark.parametrize("photons", [None, 1e4])
@pytest.mark.parametrize("axis", [79.5, 73.2])
@pytest.mark.parametrize(
    "parts",
    [
        [ellipse(0.02, (50, 50))],
        [ellipse(0.1, (50, 50)), ellipse(-0.1, (48, 48))],
        [ellipse(0.01, (60, 60)), ellipse(0.3, (1.5, 1.5))],
        [ellipse(0.01, (60, 60)), ellipse(0.3, (1, 1), (0, 12))],
        shepp_logan(140, 0.06).parts,
    ],
    ids=["cylinder", "thin tube", "centred wire", "wire near the axis", "head"],
)
def test_real_objects_are_not_taken_for_rings(parts, axis, photons):
    geometry = replace(GEOMETRY, axis_column=axis)
    true = Phantom(parts).project(geometry, 3)
    counts = 1e4 * np.exp(-true)
    counts = np.random.default_rng(0).poisson(counts) if photons else counts
    change = corrected(counts, geometry).values - corrected(counts, geometry, rings=False).values
    assert np.abs(change).max() < 0.02 * true.max()
    assert abs(change.mean()) < 1e-3 * true.mean()


class Watched:
    """A stack that records which rows are read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype = values, values.shape, values.dtype
        self.rows = set()

    def __getitem__(self, index):
        self.rows |= set(range(self.shape[1])[index[1]])
        return self.values[index].copy()


def raw_scan(rows):
    random = np.random.default_rng(0)
    gain = random.normal(1, 0.02, (1, rows, 160))
    counts = (random.poisson(COUNTS, (120, 1, 160)) * gain).astype(np.uint16)
    counts[random.random(counts.shape) < 0.001] = 0
    flats, darks = (random.poisson(level, (9, rows, 160)) for level in (5000, 10))
    return Scan(projections=Watched(counts), flats=flats, darks=darks), replace(GEOMETRY, rows=rows)


def test_a_row_depends_on_no_other_row_and_on_no_thread_count(monkeypatch):
    scan, geometry = raw_scan(7)
    calibration = preprocess.calibrate(scan, geometry)
    monkeypatch.setenv("TOMOSERVE_THREADS", "3")
    whole = preprocess.line_integrals(scan, geometry, calibration, slice(0, 7))
    monkeypatch.setenv("TOMOSERVE_THREADS", "1")
    for start, stop in ((0, 1), (1, 4), (6, 7)):
        scan.projections.rows.clear()
        part = preprocess.line_integrals(scan, geometry, calibration, slice(start, stop))
        assert np.array_equal(part.values, whole.values[:, start:stop])
        assert scan.projections.rows == set(range(start, stop))


def test_memory_stays_near_the_size_of_the_result(monkeypatch):
    monkeypatch.setenv("TOMOSERVE_THREADS", "2")  # each thread holds a row's worth of scratch
    scan, geometry = raw_scan(64)
    calibration = preprocess.calibrate(scan, geometry, rings=False)
    tracemalloc.start()
    values = preprocess.line_integrals(scan, geometry, calibration, slice(None)).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * values.nbytes


def test_logarithms_without_their_minus_sign_get_a_warning():
    geometry = ParallelBeam(angles_deg=np.arange(0, 180, 10), columns=32)
    values = shepp_logan(28, 0.05).project(geometry)
    assert not preprocess.calibrate(Scan(projections=values), geometry).warnings
    assert "minus sign" in preprocess.calibrate(Scan(projections=-values), geometry).warnings[0]


def test_a_scan_without_one_number_is_refused():
    with pytest.raises(InputError, match="NaN or infinite"):
        corrected(np.full_like(TRUE, np.nan))
