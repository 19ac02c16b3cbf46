"""Tar archives."""

import bz2
import gzip
import tarfile
from io import BytesIO

import numpy as np
import pytest

from testkit import sample_files as samples
from testkit.sample_files import PROJECTIONS
from tomoserve import io
from tomoserve.errors import InputError, LimitError
from tomoserve.io.upload.byte_ranges import Inflated


@pytest.mark.parametrize("format", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_long_and_foreign_names_in_any_order(tmp_path, format):
    folder = "./" + "Größe " * 30
    files = {f"{folder}/{name}": held for name, held in reversed(samples.png_series().items())}
    path = samples.pack_tar(tmp_path / "a.tgz", files, packed=True, format=format)
    assert np.array_equal(io.read(path, "scan").projections[:], PROJECTIONS)


@pytest.mark.parametrize("packed", [False, True])
def test_an_archive_cut_between_two_files_is_refused(tmp_path, packed):
    path = samples.pack_tar(tmp_path / "a.tar", samples.png_series())
    part = path.read_bytes()[: 8 * 1024]
    path.write_bytes(gzip.compress(part) if packed else part)
    with pytest.raises(InputError, match="truncated"):
        io.read(path)


def test_a_slab_inflates_the_stream_once_whatever_the_order_of_its_files(tmp_path, monkeypatch):
    frames = np.random.default_rng(0).integers(0, 9, (60, 64, 256), np.uint16)
    files = {}
    for number in np.random.default_rng(1).permutation(len(frames)):
        samples.tiff(buffer := BytesIO(), frames[number])
        files[f"p{number}.tif"] = buffer.getvalue()
    scan = io.read(samples.pack_tar(tmp_path / "a.tgz", files, packed=True), "scan")
    pieces, inflate = [], Inflated._next
    monkeypatch.setattr(Inflated, "_next", lambda *to: pieces.append(inflate(*to)) or pieces[-1])
    assert np.array_equal(scan.projections[:, 30:], frames[:, 30:])
    assert sum(map(len, pieces)) < 1.5 * frames.nbytes


def test_a_wrong_checksum_is_refused(tmp_path):
    path = samples.pack_tar(tmp_path / "a.tgz", samples.png_series(), packed=True)
    path.write_bytes(path.read_bytes()[:-8] + bytes(8))
    with pytest.raises(InputError, match="damaged"):
        io.read(path)


def test_limits_hold_before_anything_is_unpacked(tmp_path):
    entry = tarfile.TarInfo("a.npy")
    entry.size = 1 << 40
    (path := tmp_path / "a.tgz").write_bytes(gzip.compress(entry.tobuf()))
    with pytest.raises(LimitError, match="1 TiB"):
        io.read(path)
    with pytest.raises(LimitError, match="files"):
        io.read(samples.pack_tar(path, samples.png_series()), limits=io.ReadLimits(max_files=11))


def test_a_compression_that_cannot_be_read_in_parts_is_named(tmp_path):
    path = samples.pack_tar(tmp_path / "a.tar.bz2", samples.png_series())
    path.write_bytes(bz2.compress(path.read_bytes()))
    with pytest.raises(InputError, match="bzip2"):
        io.read(path)
