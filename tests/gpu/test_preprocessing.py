"""Readings that a GPU corrects."""

from dataclasses import replace

import numpy as np
import pytest

from testkit.cases import signal
from testkit.iterative import BODY, job_for, setting
from tomoserve import preprocess, run, transfers
from tomoserve.arrays import to_host
from tomoserve.preprocess import on_gpu

EVERYTHING = ("zingers", "flicker", "sharp_stripes", "wide_stripes", "fluctuating_stripes")


def troubled(geometry):
    return signal.measure(BODY.project(geometry), np.random.default_rng(1), *EVERYTHING)


@pytest.mark.parametrize(
    ("beam", "span", "kind"),
    [("parallel", 180, "<u2"), ("fan", 360, ">f8"), ("fan", 230, "<i4")],
)
def test_the_twin_mends_what_the_cpu_does(beam, span, kind, gpu):
    geometry, _ = setting(beam, slices=5, side=128)
    geometry = replace(geometry, angles_deg=np.delete(np.arange(161) * span / 161, 7))
    scan = troubled(geometry)
    counts = scan.projections.astype(kind)
    counts[:, 1], counts[50, 2], counts[:, 3, 40], counts[9, 3, 70] = 0, 1, 777, 0
    scan = replace(scan, projections=counts, darks=np.full((2, *counts.shape[1:]), 0.5))
    levels = tuple(np.random.default_rng(0).normal(0, 0.01, len(counts)))
    calibration = preprocess.Calibration(
        signal="counts", rings=True, zingers=True, levels=levels, beam_hardening=(1.0, 0.2, 0.1)
    )
    wanted = preprocess.line_integrals(scan, geometry, calibration, np.s_[1:])
    got = on_gpu.line_integrals(scan, geometry, calibration, np.s_[1:])
    assert got.repaired == wanted.repaired
    assert {*preprocess.ROUTINE, "dead rows", "dead columns"} < set(got.repaired)
    np.testing.assert_allclose(to_host(got.values), wanted.values, atol=2e-5)
    np.testing.assert_array_equal(got.photons, wanted.photons)


@pytest.mark.parametrize("method", [{"name": "fbp"}, {"name": "sirt", "iterations": 1}])
def test_counts_cross_once_in_16_bits_beside_the_kernels(method, fake_cuda):
    geometry, grid = setting("fan", slices=4, views=240, side=128)
    grid = replace(grid, shape=(4, 16, 16), voxel_mm=4)
    scan = signal.measure(BODY.project(geometry), np.random.default_rng(1), "sharp_stripes")
    job = job_for(method, geometry, grid, preprocess={"rings": True})
    result, machine = run(scan, job | {"device": "cuda"}), fake_cuda.machine
    np.testing.assert_allclose(result.array, run(scan, job | {"device": "cpu"}).array, atol=1e-5)
    sent = [call for call in machine.calls("upload") if call.name == "set"]
    assert sum(call.size for call in sent) == scan.projections.nbytes
    # The rest are tables and summaries.
    others = [call for call in machine.calls("upload", "download") if call.name != "set"]
    assert max(call.size for call in others) < 0.6 * scan.projections.nbytes
    kernels = [call for call in machine.calls("kernel") if call.name == "convert_uint16"]
    assert all(copy.may_overlap(kernel) for copy, kernel in zip(sent[1:], kernels, strict=False))


def test_large_arrays_cross_through_two_small_pinned_buffers(gpu, monkeypatch):
    import cupy

    monkeypatch.setattr(transfers, "PIECE_BYTES", 4096)
    for shape in ((70, 9, 31), (3, 50, 41)):
        array = np.random.default_rng(0).random(shape).transpose(0, 2, 1)
        there = transfers.upload(array, np.float32)
        np.testing.assert_array_equal(to_host(there + 1), array.astype(np.float32) + 1)
    if machine := getattr(cupy, "machine", None):
        assert machine.pinned_peak <= 2 * 4096
