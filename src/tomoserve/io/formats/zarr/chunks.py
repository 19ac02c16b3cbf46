"""One Zarr array, of version 2 or 3, whose chunks are decoded when they are indexed.

zarr-python is not used. It runs any installed codec that a file names, pickle among them, and
lets a chunk inflate without bound. Here imagecodecs fills a buffer of the declared size.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.errors import pickled, truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import LazyStack, as_slice
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File

_COMPRESSORS = ("blosc", "zstd", "gzip", "zlib", "lz4", "bz2")
_ABSENT = (1 << 64) - 1
_CHECKSUM_BYTES = 4
# Shards are there to hold many more chunks than there could be files.
_CHUNKS_A_FILE = 100


@dataclass(frozen=True)
class Encoding:
    """How one chunk is stored. `axes` is the order of its axes in the file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: tuple[int, ...]
    compressor: str | None = None
    trailer: int = 0
    """The length of a checksum at its end, which is not verified."""

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def decode(self, name: str, packed: bytes) -> np.ndarray:
        import imagecodecs

        content = packed[: len(packed) - self.trailer]
        # Blosc trusts the length in its header.
        if self.compressor == "blosc" and not 16 <= int.from_bytes(content[12:16], "little") <= len(
            content
        ):
            raise truncated(name)
        if self.compressor:
            options = {"header": True} if self.compressor == "lz4" else {}
            decode = getattr(imagecodecs, f"{self.compressor}_decode")
            content = decode(content, out=self.size, **options)
        if len(content) != self.size:
            raise truncated(name)
        stored = np.frombuffer(content, self.dtype).reshape([self.shape[at] for at in self.axes])
        return stored.transpose(np.argsort(self.axes))


@dataclass(frozen=True)
class Layout:
    """An array's chunks. A file holds `each` of them along each axis; a shard has an `index`."""

    shape: tuple[int, ...]
    chunk: Encoding
    fill: Any
    key: Callable[[Sequence[int]], str]
    each: tuple[int, ...]
    index: Encoding | None = None
    index_first: bool = False

    @property
    def files(self) -> int:
        steps = zip(self.shape, self.chunk.shape, self.each, strict=True)
        return math.prod(-(-size // (step * count)) for size, step, count in steps)


def layout_of(name: str, meta: Mapping[str, Any], limits: ReadLimits) -> Layout | None:
    """What `.zarray` or `zarr.json` declares; None for an array that holds no numbers."""
    layout = _version3(name, meta) if meta["zarr_format"] == 3 else _version2(name, meta)
    if layout:
        if min((*layout.chunk.shape, *layout.each), default=1) < 1:
            raise ValueError("an empty chunk")
        limits.check_array(name, layout.shape, layout.chunk.dtype.itemsize)
        limits.check_decoded(name, max(layout.chunk.size, layout.index.size if layout.index else 0))
        chunks = layout.files * math.prod(layout.each)
        limits.check_count(name, max(layout.files, chunks // _CHUNKS_A_FILE), "chunks")
    return layout


def _sizes(values: Sequence[Any]) -> tuple[int, ...]:
    return tuple(map(int, values))


def _compressor(name: str, codec: str) -> str:
    if codec == "pickle":
        raise pickled(name)
    if codec not in _COMPRESSORS:
        raise InputError(
            f"{name} uses the codec {codec[:40]!r}. Save it with only one of these: "
            f"{', '.join(_COMPRESSORS)}."
        )
    return codec


def _encoded_twice(name: str) -> InputError:
    return InputError(f"{name} is encoded several times over. Save it with one compressor.")


def _fill(value: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(value, str) and value.startswith("0x"):
        return np.frombuffer(bytes.fromhex(value[2:]), dtype.newbyteorder(">"))[0]
    with np.errstate(over="ignore"):
        return dtype.type(value or 0)


def _version2(name: str, meta: Mapping[str, Any]) -> Layout | None:
    codecs = [codec["id"] for codec in (*(meta.get("filters") or ()), meta["compressor"]) if codec]
    if "pickle" in codecs:
        raise pickled(name)
    if not isinstance(meta["dtype"], str) or meta["dtype"][1:2] not in tuple("biuf"):
        return None
    dtype, chunks = np.dtype(meta["dtype"][:3]), _sizes(meta["chunks"])
    axes = tuple(range(len(chunks)))[:: -1 if meta["order"] == "F" else 1]
    compressor, *others = (*(_compressor(name, codec) for codec in codecs), None)
    if any(others):
        raise _encoded_twice(name)
    separator = "/" if meta.get("dimension_separator") == "/" else "."
    return Layout(
        _sizes(meta["shape"]),
        Encoding(chunks, dtype, axes, compressor),
        _fill(meta["fill_value"], dtype),
        lambda place: separator.join(map(str, place)) or "0",
        (1,) * len(chunks),
    )


def _version3(name: str, meta: Mapping[str, Any]) -> Layout | None:
    kind = meta["data_type"]
    if not isinstance(kind, str) or kind.rstrip("123468") not in ("bool", "int", "uint", "float"):
        return None
    if meta["chunk_grid"]["name"] != "regular" or meta.get("storage_transformers"):
        raise InputError(f"{name} is not on a plain, regular grid of chunks. Save it on one.")
    dtype, outer = np.dtype(kind), _sizes(meta["chunk_grid"]["configuration"]["chunk_shape"])
    naming = meta["chunk_key_encoding"]
    prefix, usual = ((), ".") if naming["name"] == "v2" else (("c",), "/")
    separator = "." if naming.get("configuration", {}).get("separator", usual) == "." else "/"

    def key(place: Sequence[int]) -> str:
        return separator.join((*prefix, *map(str, place))) or "0"

    shape, fill, codecs = _sizes(meta["shape"]), _fill(meta["fill_value"], dtype), meta["codecs"]
    if [codec["name"] for codec in codecs] != ["sharding_indexed"]:
        return Layout(shape, _encoding(name, outer, dtype, codecs), fill, key, (1,) * len(outer))
    shard = codecs[0]["configuration"]
    chunk = _encoding(name, _sizes(shard["chunk_shape"]), dtype, shard["codecs"])
    each = tuple(whole // part for whole, part in zip(outer, chunk.shape, strict=True))
    index = _encoding(name, (*each, 2), np.dtype(np.uint64), shard["index_codecs"])
    return Layout(shape, chunk, fill, key, each, index, shard.get("index_location") == "start")


def _encoding(name: str, shape: tuple[int, ...], dtype: np.dtype[Any], codecs: Any) -> Encoding:
    found = Encoding(shape, dtype, tuple(range(len(shape))))
    for codec in codecs:
        kind, options = codec["name"].removeprefix("numcodecs."), codec.get("configuration", {})
        if kind == "transpose":
            found = replace(found, axes=tuple(found.axes[at] for at in options["order"]))
        elif kind == "bytes":
            found = replace(
                found, dtype=dtype.newbyteorder(">" if options.get("endian") == "big" else "<")
            )
        elif kind == "crc32c":
            found = replace(found, trailer=found.trailer + _CHECKSUM_BYTES)
        elif found.compressor or found.trailer:
            raise _encoded_twice(name)
        else:
            found = replace(found, compressor=_compressor(name, kind))
    return found


class Chunked(LazyStack):
    """An array in the files that `find` gives by their keys. An absent chunk holds the fill."""

    def __init__(self, name: str, layout: Layout, find: Callable[[str], File | None]) -> None:
        super().__init__(name, layout.shape, layout.chunk.dtype)
        self._layout, self._find = layout, find

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        out = np.full([len(chosen) for chosen in ranges], self._layout.fill, self.dtype)
        indices: dict[File, np.ndarray] = {}
        along = [_parts(*axis) for axis in zip(ranges, self._layout.chunk.shape, strict=True)]
        for parts in itertools.product(*along):
            if (chunk := self._chunk([part[0] for part in parts], indices)) is not None:
                out[tuple(part[2] for part in parts)] = chunk[tuple(part[1] for part in parts)]
        return out

    def _chunk(self, place: list[int], indices: dict[File, np.ndarray]) -> np.ndarray | None:
        layout = self._layout
        places = [divmod(at, count) for at, count in zip(place, layout.each, strict=True)]
        if not (file := self._find(layout.key([outer for outer, _ in places]))):
            return None
        source, start, length = file.source(), 0, file.size
        if index := layout.index:
            if file not in indices:
                size = index.size + index.trailer
                at = 0 if layout.index_first else max(0, file.size - size)
                indices[file] = index.decode(file.name, read_bytes(source, at, size))
            start, length = map(int, indices[file][tuple(inner for _, inner in places)])
            if start == length == _ABSENT:
                return None
        if start + length > file.size or length > 2 * layout.chunk.size + 4096:
            raise truncated(file.name)
        return layout.chunk.decode(file.name, read_bytes(source, start, length))


def _parts(chosen: range, size: int) -> list[tuple[int, slice, slice]]:
    """Along one axis: each chunk that holds chosen indices, and their places in it and in all."""
    parts, done = [], 0
    while done < len(chosen):
        number, first = divmod(chosen[done], size)
        inside = range(first, size, chosen.step)[: len(chosen) - done]
        parts.append((number, as_slice(inside), slice(done, done + len(inside))))
        done += len(inside)
    return parts
