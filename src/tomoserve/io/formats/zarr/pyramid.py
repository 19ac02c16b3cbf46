"""Writing OME-Zarr 0.4, the version that napari and Fiji both open, with a pyramid."""

import itertools
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.data import Scan, Stack, Volume
from tomoserve.io.formats.zarr.chunks import Chunked, layout_of
from tomoserve.io.formats.zarr.store import LABELS
from tomoserve.io.limits import ReadLimits
from tomoserve.io.metadata import labels
from tomoserve.io.metadata.placement import losses, to_affine
from tomoserve.io.stacks import LazyStack, Scaled
from tomoserve.io.upload.files import File

# 4 MiB of float32: a viewer fetches little for one slice, and 128 GiB are 33,000 files.
_CHUNK = (16, 256, 256)
_COARSEST = 64
_UNLIMITED = ReadLimits(max_bytes=1 << 62, max_files=1 << 62)


class _Coarser(LazyStack):
    """The means of blocks of `factors` voxels. An odd last voxel is left out."""

    def __init__(self, stack: Stack, factors: np.ndarray) -> None:
        super().__init__("The pyramid", np.array(stack.shape) // factors, stack.dtype)
        self._stack, self._factors = stack, factors

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        pairs = zip(ranges, self._factors, strict=True)
        block = self._stack[tuple(slice(r[0] * n, (r[-1] + 1) * n) for r, n in pairs)]
        block = np.asarray(block, np.result_type(block, np.float32))
        for axis in np.flatnonzero(self._factors > 1):
            even, odd = (block[(slice(None),) * axis + (slice(at, None, 2),)] for at in (0, 1))
            block = even + odd
        block = block[tuple(slice(None, None, r.step) for r in ranges)] / int(self._factors.prod())
        return block if self.dtype.kind == "f" else np.rint(block)


def write(data: Scan | Volume, path: Path) -> list[str]:
    """Each level is made from the one before, a chunk at a time."""
    stack = labels.stack_of(data)
    if stack.dtype in (np.float16, np.bool_):
        stack = Scaled(stack)
    leading = len(stack.shape) - 3
    axes: list[dict[str, str]] = [{"name": "t", "type": "time"}] * leading
    size, origin = np.ones(3 + leading), np.zeros(3 + leading)
    unit = {}
    if isinstance(data, Volume) and data.spacing_mm:
        size[-3:], origin[-3:], unit = (
            data.spacing_mm,
            to_affine(data)[2::-1, 3],
            {"unit": "millimeter"},
        )
    axes += [{"name": name, "type": "space", **unit} for name in "zyx"]
    # Neither phases nor views are ever averaged.
    halvable = np.arange(len(size)) >= leading + isinstance(data, Scan)
    path.mkdir()
    levels: list[dict[str, Any]] = []
    for number in itertools.count():
        stack = _write_array(stack, path / str(number), whole_rows=not number)
        steps = [
            {"type": "scale", "scale": size.tolist()},
            {"type": "translation", "translation": origin.tolist()},
        ]
        levels.append({"path": str(number), "coordinateTransformations": steps})
        long = halvable & (np.array(stack.shape) > 1)
        if not long.any() or (number and np.array(stack.shape)[long].max() <= _COARSEST):
            break
        # Thick slices wait until the pixels have grown as large.
        factors = 1 + (long & (size < 2 * size[long].min()))
        stack, origin, size = (
            _Coarser(stack, factors),
            origin + size * (factors - 1) / 2,
            size * factors,
        )
    pyramid = {"version": "0.4", "name": "image", "type": "mean", "axes": axes, "datasets": levels}
    _save(path / ".zgroup", {"zarr_format": 2})
    _save(path / ".zattrs", {"multiscales": [pyramid], LABELS: labels.dump(data)})
    return losses(replace(data, geometry={}) if isinstance(data, Scan) else data, "OME-Zarr")


def wrote(folder: Path, file: Path) -> bool:
    """Whether `file` is a part of a pyramid that was written into `folder`."""
    name, attributes = file.relative_to(folder).as_posix(), folder / ".zattrs"
    if name == attributes.name:
        return f'"{LABELS}"'.encode() in file.read_bytes()
    return bool(re.fullmatch(r"\.zgroup|\d+/\.zarray|[\d/]+", name)) and attributes.is_file()


def _save(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=1))


def _write_array(stack: Stack, folder: Path, *, whole_rows: bool) -> Stack:
    """Write `stack`, and give it as stored. Most files are quicker to read in `whole_rows`."""
    from imagecodecs import blosc_encode

    shape, dtype = tuple(map(int, stack.shape)), stack.dtype.newbyteorder("<")
    chunk = (*[1] * (len(shape) - 3), *map(min, shape[-3:], _CHUNK))
    meta = {
        "zarr_format": 2,
        "shape": shape,
        "chunks": chunk,
        "dtype": dtype.str,
        "compressor": {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1, "blocksize": 0},
        "fill_value": 0,
        "filters": None,
        "order": "C",
        "dimension_separator": "/",
    }
    folder.mkdir()
    _save(folder / ".zarray", meta)
    *rows, across = (-(-size // step) for size, step in zip(shape, chunk, strict=True))
    width, options = chunk[-1], {"compressor": "lz4", "shuffle": 1, "typesize": dtype.itemsize}
    for row in np.ndindex(*rows):
        index = [slice(at * step, (at + 1) * step) for at, step in zip(row, chunk, strict=False)]
        band = stack[*index, :] if whole_rows else None
        (parent := folder.joinpath(*map(str, row))).mkdir(parents=True)
        for at in range(across):
            columns = slice(at * width, (at + 1) * width)
            part = stack[*index, columns] if band is None else band[..., columns]
            whole = np.zeros(chunk, dtype)
            whole[tuple(map(slice, part.shape))] = part
            (parent / str(at)).write_bytes(blosc_encode(whole, 5, numthreads=1, **options))  # type: ignore[arg-type]
    layout: Any = layout_of(folder.name, meta, _UNLIMITED)
    return Chunked(folder.name, layout, lambda key: File.on_disk(folder / key))
