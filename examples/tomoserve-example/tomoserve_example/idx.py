"""The format `idx`: two zero bytes, a type code, the number of axes, their sizes, the values."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.plugin import Candidate, Scan, Volume

SUFFIXES = [".idx"]
_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def _layout(head: bytes) -> tuple[np.dtype, tuple[int, ...], int]:
    """The values' type, their shape, and where they start."""
    return np.dtype(_TYPES[head[2]]), struct.unpack_from(f">{head[3]}I", head, 4), 4 + 4 * head[3]


def recognises(file: Any) -> bool:
    if len(head := file.head) < 20 or head[:2] != b"\0\0" or head[2] not in _TYPES or head[3] > 4:
        return False
    # Four bytes are a weak signature, so the size must agree too.
    dtype, shape, start = _layout(head)
    return file.size == start + math.prod(shape) * dtype.itemsize


def read(file: Any) -> list[Candidate]:
    dtype, shape, start = _layout(file.head)
    if file.path:  # Mapped, so that a worker reads only its slab.
        array = np.memmap(file.path, dtype, "r", start, shape)
    else:  # A member of a zip archive.
        with file.open() as stream:
            array = np.frombuffer(stream.read(), dtype, offset=start).reshape(shape)
    return [Candidate(file=file.name, stack=array, format="idx")]


def write(data: Scan | Volume, path: Path) -> list[str]:
    stack = data.projections if isinstance(data, Scan) else data.voxels
    with path.open("wb") as file:
        file.write(struct.pack(f">2x2B{len(stack.shape)}I", 0x0D, len(stack.shape), *stack.shape))
        for index in range(stack.shape[0]):
            file.write(stack[index].astype(">f4").tobytes())
    return ["An IDX file holds the values, without their geometry or unit."]
