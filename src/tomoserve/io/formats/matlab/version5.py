"""Finding the arrays in a MAT-file of versions 5 to 7, without loading them.

SciPy's reader loads whole variables, however large they claim to be, and can crash on a damaged
file. An element is a type, a length and a body; a matrix's body is more elements.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tomoserve.data import Stack
from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import RawStack, reverse_axes
from tomoserve.io.upload.byte_ranges import (
    BEST_RATIO,
    ZLIB,
    ByteRange,
    Inflated,
    Window,
    read_bytes,
)
from tomoserve.io.upload.files import File

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_TEXT_TYPES = {16: "u1", 17: "u2", 18: "u4"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _NUMERIC = 1, 2, range(4, 16)
_CHAR, _SPARSE, _COMPLEX = 4, 5, 0x800
_DEEPEST = 16
_LONGEST_HEADER = 1 << 20


@dataclass(frozen=True)
class Variable:
    """A numeric or character array. Its path joins the names of structs and fields with `/`."""

    path: str
    stack: Stack
    is_text: bool = False


@dataclass(frozen=True)
class _Element:
    type: int
    start: int
    size: int


class _Parser:
    def __init__(self, file: File, limits: ReadLimits) -> None:
        self.file, self.limits, self.count = file, limits, 0
        self.order = "<" if file.head[126:128] == b"IM" else ">"

    def elements(self, source: ByteRange, start: int, stop: int) -> Iterator[_Element]:
        while start < stop:
            if len(tag := read_bytes(source, start, 8)) < 8:
                raise truncated(self.file.name)
            type, size = struct.unpack(f"{self.order}II", tag)
            if type >> 16:  # a body of up to four bytes shares the tag
                yield _Element(type & 0xFFFF, start + 4, min(type >> 16, 4))
                start += 8
                continue
            if start + 8 + size > stop:
                raise truncated(self.file.name)
            yield _Element(type, start + 8, size)
            start += 8 + size + (0 if type == _COMPRESSED else -size % 8)

    def variables(self) -> Iterator[Variable]:
        whole, declared = self.file.source(), 0
        for element in self.elements(whole, 128, whole.size):
            if element.type != _COMPRESSED:
                yield from self.matrix(whole, element, None, 0)
                continue
            packed = Window(whole, element.start, element.size)
            type, size = struct.unpack(
                f"{self.order}II", read_bytes(Inflated(packed, ZLIB, 8), 0, 8)
            )
            self.limits.check_bytes(self.file.name, declared := declared + size)
            if size > BEST_RATIO * element.size:
                raise truncated(self.file.name)
            source = Inflated(packed, ZLIB, 8 + size)
            yield from self.matrix(source, _Element(type, 8, size), None, 0)
            source.rest()

    def matrix(
        self, source: ByteRange, element: _Element, path: str | None, depth: int
    ) -> Iterator[Variable]:
        self.count += 1
        self.limits.check_count(self.file.name, self.count, "variables")
        if element.type != _MATRIX:
            raise ValueError("not a matrix")
        if not element.size or depth > _DEEPEST:
            return
        parts = self.elements(source, element.start, element.start + element.size)

        def header(dtype: str) -> np.ndarray:
            if (part := next(parts, None)) is None or part.size > _LONGEST_HEADER:
                raise ValueError("damaged matrix header")
            return np.frombuffer(read_bytes(source, part.start, part.size), self.order + dtype)

        kind = (flags := int(header("u4")[0])) & 0xFF
        if kind not in (_CELL, _STRUCT, *_NUMERIC) or kind == _SPARSE or flags & _COMPLEX:
            return
        shape, name = header("i4").tolist(), header("u1").tobytes().decode("latin-1")[:64]
        self.limits.check_array(self.file.name, shape, 1)
        if not (path := name if path is None else path):
            return  # MATLAB's own record of its objects
        if kind in _NUMERIC:
            body = next(parts)
            dtype = np.dtype(self.order + (_TYPES | _TEXT_TYPES)[body.type])
            self.limits.check_bytes(self.file.name, body.size)
            if body.size == math.prod(shape) * dtype.itemsize:
                label = f"{self.file.name}/{path}"
                stack = reverse_axes(RawStack(label, source, body.start, shape[::-1], dtype))
                yield Variable(path, stack, kind == _CHAR)
            elif kind != _CHAR:
                raise ValueError("the shape does not fit the data")
            return
        fields = [""]
        if kind == _STRUCT:
            length = int(header("i4")[0])
            names = header("u1").tobytes().decode("latin-1")
            fields = [
                f"/{names[at : at + length].partition(chr(0))[0][:64]}"
                for at in range(0, len(names), length or 1)
            ]
        for at, part in enumerate(parts):
            item, field = divmod(at, len(fields))
            index = f"/{item + 1}" if kind == _CELL or math.prod(shape) > 1 else ""
            yield from self.matrix(source, part, path + index + fields[field], depth + 1)


def variables(file: File, limits: ReadLimits) -> list[Variable]:
    """The real numeric and the character arrays, with those inside structs and cells."""
    return list(_Parser(file, limits).variables())
