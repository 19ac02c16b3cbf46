"""`python -m benchmarks.many_files`: time and memory for a scan of ten times as many files.

Each scan is opened, and one slab (some rows of every view) is read, as one part of a job does.
It fails if the time grows more than elevenfold, or if reading needs more memory than the slab.
"""

import argparse
import gc
import shutil
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from testkit import sample_files as samples
from tomoserve import io

MOST_TIME_RATIO = 11
SAVERS = {
    "tif": samples.tiff,
    "png": lambda path, frame: path.write_bytes(imagecodecs.png_encode(frame)),
    "jpg": lambda path, frame: Image.fromarray((frame >> 4).astype("u1")).save(path),
    "bmp": lambda path, frame: Image.fromarray((frame >> 4).astype("u1")).save(path),
    "fits": samples.fits,
    "edf": samples.edf,
    "mrc": samples.mrc,
    "nrrd": samples.nrrd_file,
    "raw": lambda path, frame: frame.tofile(path),
}
# Each holds TIFF files.
PACKERS = {
    "zip": partial(shutil.make_archive, format="zip"),
    "tar": partial(shutil.make_archive, format="tar"),
    "tar.gz": partial(shutil.make_archive, format="gztar"),
}
KINDS = (*SAVERS, *PACKERS, "zarr")


def write_scan(folder, kind, files, size):
    """The path of a scan in `files` files, which all hold one noisy image."""
    frame = np.random.default_rng(0).poisson(2000, (size, size)).astype(np.uint16)
    if kind == "zarr":
        import zarr

        views = np.broadcast_to(frame, (files, size, size))
        zarr.create_array(folder, data=views, chunks=(1, size, size))
        return folder
    folder.mkdir()
    suffix = kind if kind in SAVERS else "tif"
    SAVERS[suffix](first := folder / f"p0.{suffix}", frame)
    for number in range(1, files):
        shutil.copyfile(first, folder / f"p{number}.{suffix}")
    return PACKERS[kind](folder, root_dir=folder) if kind in PACKERS else folder


def read_slab(path, kind, size, rows):
    raw = {"shape": [size, size], "dtype": "uint16"} if kind == "raw" else None
    return io.read(path, "scan", raw=raw).projections[:, size // 2 : size // 2 + rows]


def seconds(read):
    gc.collect()
    start = time.process_time()
    read()
    return time.process_time() - start


def bytes_beside_slab(read):
    """The most that was allocated at once, less the slab; and the slab."""
    tracemalloc.start()
    slab = read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak - slab.nbytes, slab.nbytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=300, help="views of the smaller scan")
    parser.add_argument("--size", type=int, default=256, help="pixels along each side of a view")
    parser.add_argument("--rows", type=int, default=64, help="rows of a slab")
    parser.add_argument("--repeats", type=int, default=5, help="of which the quickest counts")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    args, failed = parser.parse_args(), False
    counts = (args.files, 10 * args.files)
    heads = (*(f"s, {count}" for count in counts), "ratio", "slab MB", "other MB")
    print(f"{'files':8}", *(f"{head:>9}" for head in heads))
    for kind in args.only:
        with tempfile.TemporaryDirectory(prefix="tomoserve-files-") as folder:
            paths = [write_scan(Path(folder, f"n{n}"), kind, n, args.size) for n in counts]
            reads = [partial(read_slab, path, kind, args.size, args.rows) for path in paths]
            reads[0]()  # imports the reader
            few, many = np.min([list(map(seconds, reads)) for _ in range(args.repeats)], axis=0)
            other, slab = bytes_beside_slab(reads[1])
        figures = (few, many, many / few, slab / 1e6, other / 1e6)
        print(f"{kind:8}", *(f"{figure:9.3f}" for figure in figures), flush=True)
        failed |= many > MOST_TIME_RATIO * few or other > slab
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
