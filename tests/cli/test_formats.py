"""Folders, 16 bits and headerless files from the command line, here and through a server."""

from pathlib import Path

import numpy as np
import tifffile

from testkit.command import succeed, tomoserve
from tomoserve import io


def test_a_result_as_a_folder_or_in_16_bits(folder, where):
    succeed("run", "scan.h5", "-o", "a.ome.zarr", *where)
    for _ in range(2):
        succeed("run", "scan.h5", "-o", "slices/", "--format", "tiff16", *where)
    exact = io.read("a.ome.zarr")
    assert (exact.shape, Path("a.ome.zarr/1/.zarray").exists()) == ((3, 64, 64), True)
    assert tifffile.imread("slices/slice_0002.tif").dtype == np.uint16
    np.testing.assert_allclose(io.read("slices").array, exact.array, atol=np.ptp(exact.array) / 1e5)


def test_a_folder_that_holds_the_input_is_not_replaced(folder):
    succeed("convert", "scan.h5", "-o", "views/")
    for source in ("views", "views/view_0001.tif"):
        assert "overwrite an input" in tomoserve("convert", source, "-o", "views/").err


def test_headerless_files_are_refused_until_their_shape_is_stated(folder, where):
    sinogram = np.load("sinogram.npy").astype("f4")
    Path("views").mkdir()
    for number, view in enumerate(sinogram):
        view.tofile(f"views/p{number}.raw")
    assert "read.scan.raw" in tomoserve("run", "views", "-o", "a.npy", *where).err
    stated = (f"read.scan.raw.shape=1,{sinogram.shape[1]}", "read.scan.raw.dtype=float32")
    ended = succeed("run", "views", "-o", "a.npy", "-s", stated[0], "-s", stated[1], *where)
    assert "is not used" not in ended.err
    succeed("run", "sinogram.npy", "-o", "b.npy")
    np.testing.assert_allclose(np.load("a.npy"), np.load("b.npy"), atol=1e-6)
