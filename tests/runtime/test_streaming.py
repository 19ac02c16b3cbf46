"""A job in one process reads ahead, and writes its result as the parts come."""

import errno
import resource
import threading

import h5py
import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomoserve
from tests.runtime.test_local import FBP, scan
from tomoserve import InputError, io
from tomoserve.data import Inputs, Scan, Volume
from tomoserve.io.formats import npy
from tomoserve.io.formats.registry import FORMATS
from tomoserve.io.stacks import LazyStack, as_slice, blocks
from tomoserve.projection.devices import available_bytes
from tomoserve.runtime import local
from tomoserve.runtime.contract import Monitor, Plan
from tomoserve.runtime.streaming.read_ahead import reading_ahead
from tomoserve.runtime.streaming.results import Streamed


class Watched(LazyStack):
    """Notes the rows of each read, and is damaged from row `good` on."""

    def __init__(self, values, good=np.inf):
        super().__init__("scan.h5", values.shape, values.dtype)
        self.values, self.good, self.rows = values, good, []

    def _read(self, ranges):
        self.rows.append(ranges[1])
        if ranges[1][-1] >= self.good:
            raise EOFError
        return self.values[tuple(map(as_slice, ranges))].copy()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(local, "available_bytes", lambda device: 1 << 20)


@pytest.fixture(scope="module", params=["parallel", "cone"])
def counted(request, tmp_path_factory):
    """A file of compressed frames with flats that differ by row, a job, and its uncut result."""
    projections, geometry = scan(request.param)
    beam = np.linspace(2e4, 3e4, 40 * 64).reshape(1, 40, 64)
    with h5py.File(path := tmp_path_factory.mktemp("scan") / "scan.h5", "w") as file:
        counts = (beam * np.exp(-projections)).astype(np.uint16)
        file.create_dataset("exchange/data", data=counts, chunks=(1, 40, 64), compression="gzip")
        file["exchange/data_white"] = beam.astype(np.uint16)
    job = FBP | {"geometry": geometry, "device": "cpu"}
    return path, job, tomoserve.run(path, job)


def test_a_result_beyond_memory_is_the_same_streamed_or_from_a_scratch_file(
    counted, little_memory, tmp_path
):
    path, job, whole = counted
    kept = tomoserve.run(path, job)
    assert kept.report["parts"] > 2
    assert isinstance(kept.volume.voxels, LazyStack)
    np.testing.assert_allclose(kept.array, whole.array, atol=1e-6)
    for name in ("new/a.tif", "newer/a.zarr"):
        local.run_watched(path, job, Monitor(), local.Output(tmp_path / name))
        written = io.read(tmp_path / name, "volume")
        np.testing.assert_array_equal(written.array, kept.array)
        assert written.spacing_mm == whole.volume.spacing_mm
        assert len(list((tmp_path / name).parent.iterdir())) == 1


@pytest.mark.parametrize(
    "format", [each for each in FORMATS if each.one_pass], ids=lambda f: f.name
)
@pytest.mark.parametrize("slices_at_once", [1, 7])
def test_a_format_that_claims_one_pass_makes_one(format, slices_at_once, monkeypatch, tmp_path):
    monkeypatch.setattr(io.stacks, "BLOCK_BYTES", slices_at_once * 4 * 6 * 5)
    values = np.random.default_rng(0).random((20, 6, 5), np.float32)
    plan = Plan.model_construct(shape=values.shape)
    streamed, path = Streamed(plan), tmp_path / "".join(("a", *format.suffixes[:1]))
    with streamed.written_by(lambda: io.write(Volume(voxels=streamed), path, format.name)):
        for start in range(0, 20, 3):
            streamed.put((start, min(start + 3, 20)), values[start : start + 3])
    np.testing.assert_array_equal(io.read(path, "volume").array, values)


def test_a_scored_job_and_a_sweep_go_through_the_scratch_file(little_memory, tmp_path):
    projections, geometry = scan("parallel")
    job, output = FBP | {"geometry": geometry}, local.Output(tmp_path / "a.npy")
    plain = tomoserve.run(projections, job).array
    result = local.run_watched({"scan": projections, "reference": plain}, job, Monitor(), output)
    assert result.report["findings"]["rmse"] == 0
    local.run_watched(
        projections, job | {"sweep": {"method.filter": ["hann", "ramp"]}}, Monitor(), output
    )
    np.testing.assert_array_equal(np.load(output.path)[1], plain)


def test_writing_begins_before_the_last_part_and_a_full_disk_stops_the_job(
    little_memory, monkeypatch, tmp_path
):
    def fill_the_disk(stack, path):
        path.write_bytes(next(blocks(stack))[1].tobytes())
        raise OSError(errno.ENOSPC, "No space left on device")

    class Furthest(Monitor):
        share = 0

        def progress(self, stage, done, total):
            self.share = max(self.share, done / total)

    monkeypatch.setattr(io.stacks, "BLOCK_BYTES", 1)
    monkeypatch.setattr(npy, "write_stack", fill_the_disk)
    (projections, geometry), monitor = scan("parallel"), Furthest()
    with pytest.raises(OSError, match="No space"):
        local.run_watched(
            projections, FBP | {"geometry": geometry}, monitor, local.Output(tmp_path / "a.npy")
        )
    assert 0 < monitor.share < 1
    assert not list(tmp_path.iterdir())


def test_a_job_that_fails_late_leaves_the_earlier_file_and_no_thread(little_memory, tmp_path):
    class Damaging(Monitor):
        def progress(self, stage, done, total):
            if stage == "reading":
                stack.good = 39

    projections, geometry = scan("parallel")
    stack, path = Watched(projections), tmp_path / "a.npy"
    path.write_text("earlier")
    with pytest.raises(InputError, match=r"scan\.h5"):
        local.run_watched(
            Scan(projections=stack), FBP | {"geometry": geometry}, Damaging(), local.Output(path)
        )
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    assert not [
        each for each in threading.enumerate() if each.name.endswith(("reader_0", "writer_0"))
    ]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*[st.slices(size) for size in (5, 30, 4)]), max_size=8), st.integers(0, 9000)
)
def test_any_reads_in_any_order_give_the_scans_values(indices, room_bytes):
    values = np.arange(600, dtype=np.float32).reshape(5, 30, 4)
    with reading_ahead(Inputs({"scan": [Scan(projections=Watched(values))]}), room_bytes) as inputs:
        for index in indices:
            np.testing.assert_array_equal(
                inputs.one("scan", Scan).projections[index], values[index]
            )


def test_overlapping_slabs_read_each_row_once_in_few_bands_that_fit():
    stack = Watched(values := np.arange(200, dtype=np.float32).reshape(1, 100, 2))
    with reading_ahead(Inputs({"scan": [Scan(projections=stack)]}), 3 * 20 * 8) as inputs:
        for start in range(0, 100, 3):
            rows = np.s_[:, start : start + 5]
            np.testing.assert_array_equal(inputs.one("scan", Scan).projections[rows], values[rows])
    assert list(map(len, stack.rows)) == [5, 10, 20, 20, 20, 20, 5]


def test_a_limit_on_the_address_space_counts_as_one_on_memory():
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (256 << 20), hard))
    try:
        assert available_bytes("cpu") <= 260 << 20
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))
