"""VTK's XML format for unstructured grids.

meshio keeps only the last piece's cells, drops cells that it does not know, and refuses the
versions that VTK 9 writes for Lagrange cells. So the format is read here.
"""

import base64
import lzma
import re
import zlib
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.errors import truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.mesh.series import Snapshot, wrong_length
from tomoserve.io.upload.files import File

# From vtkCellType.h.
_KINDS = {
    "vertex": (0, 1, 2),
    "line": (3, 4, 21, 35, 68, 75),
    "triangle": (5, 6, 22, 34, 69, 76),
    "polygon": (7, 36),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74),
    "polyhedron": (42,),
}
_KIND_OF = {number: kind for kind, numbers in _KINDS.items() for number in numbers}
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")


def read_vtu(name: str, files: Sequence[File], limits: ReadLimits) -> Snapshot:
    """One mesh from all the pieces in `files`. Nodes that pieces share stay apart."""
    points: list[np.ndarray] = []
    cells, fields, count, size = [], [], 0, 0
    for file in files:
        arrays = _Arrays(file, limits, size)
        for piece in arrays.root.iterfind("UnstructuredGrid/Piece"):
            if not int(piece.attrib["NumberOfCells"]):
                continue
            (positions,) = piece.iterfind("Points/DataArray")
            points.append(arrays.read(positions).reshape(int(piece.attrib["NumberOfPoints"]), -1))
            cells += [(kind, nodes + count) for kind, nodes in _cells(piece, arrays)]
            fields.append(_fields(piece, arrays, len(points[-1])))
            count += len(points[-1])
        size = arrays.size
    if not points:
        return Snapshot(name, np.empty((0, 3)), [], [])
    shared = [field for field in fields[0] if all(field in piece for piece in fields)]
    joined = [(field, np.concatenate([piece[field] for piece in fields])) for field in shared]
    return Snapshot(name, np.concatenate(points), cells, joined)


def _cells(piece: Element, arrays: "_Arrays") -> list[tuple[str, np.ndarray]]:
    named = {array.get("Name"): array for array in piece.iterfind("Cells/DataArray")}
    nodes, ends, types = (
        arrays.read(named[name]).astype(np.int64) for name in ("connectivity", "offsets", "types")
    )
    sizes = np.diff(ends, prepend=0)
    if sizes.min() < 0 or ends[-1] > len(nodes):
        raise truncated(arrays.name)
    return [
        (
            _KIND_OF.get(number, f"VTK type {number}"),
            nodes[(ends - sizes)[types == number, None] + np.arange(sizes[types == number].min())],
        )
        for number in np.unique(types.astype(np.uint8)).tolist()
    ]


def _fields(piece: Element, arrays: "_Arrays", nodes: int) -> dict[str, np.ndarray]:
    fields = {}
    for array in piece.iterfind("PointData/DataArray"):
        if _NUMERIC.fullmatch(array.attrib["type"]):
            name, values = array.get("Name", "unnamed"), arrays.read(array)
            components = int(array.get("NumberOfComponents") or 1)
            if len(values) != nodes * components:
                raise wrong_length(arrays.name, name, len(values) // components, nodes)
            fields[name] = values.reshape(nodes, components)
    return fields


class _Arrays:
    """Decodes a file's arrays, and keeps their total `size` within the limit."""

    def __init__(self, file: File, limits: ReadLimits, size: int) -> None:
        self.name, self.size, self._limits = file.name, size, limits
        with file.open() as stream:
            # Appended data may be raw bytes, which are no XML.
            text, appends, rest = stream.read().partition(b"<AppendedData")
        self.root = ElementTree.fromstring(text + b"</VTKFile>" * bool(appends))
        if appends and b"</AppendedData>" not in rest:
            raise truncated(file.name)
        attributes, _, rest = rest.partition(b"_")
        self._appended, self._is_raw = rest[: rest.rfind(b"</AppendedData>")], b"raw" in attributes
        starts = {int(array.get("offset", 0)) for array in self.root.iterfind(".//*[@offset]")}
        self._bounds = sorted({*starts, len(self._appended)})

    def read(self, array: Element) -> np.ndarray:
        """The values of a `DataArray`, in one row."""
        text = " ".join([array.text or "", *(child.tail or "" for child in array)])
        if (form := array.get("format", "ascii")) == "ascii":
            return np.array(text.split(), np.float64)
        stored = text.encode()
        if form == "appended":
            start = int(array.attrib["offset"])
            stored = self._appended[start : self._bounds[bisect_right(self._bounds, start)]]
        if form != "appended" or not self._is_raw:
            # The header and the values may be encoded one by one, each with its padding.
            stored = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", stored)))
        return np.frombuffer(self._unpack(stored), self._dtype(array.attrib["type"]))

    def _dtype(self, name: str) -> np.dtype[Any]:
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _unpack(self, stored: bytes) -> bytes:
        word = self._dtype(self.root.get("header_type", "UInt32"))
        count = int(np.frombuffer(stored, word, 1)[0])
        if not (compressor := self.root.get("compressor")):
            self._count(len(stored))
            return stored[word.itemsize : word.itemsize + count]
        if compressor not in _DECOMPRESSORS:
            raise InputError(
                f"{self.name} is compressed by a method that is not read. Save it with ZLib, with "
                "LZMA, or uncompressed."
            )
        _, block, _, *sizes = np.frombuffer(stored, word, 3 + count).tolist()
        blocks, start = [], (3 + count) * word.itemsize
        self._count(len(stored) + count * block)
        for size in sizes:
            packed, start = stored[start : start + size], start + size
            blocks.append(_DECOMPRESSORS[compressor]().decompress(packed, block + 1))
        return b"".join(blocks)

    def _count(self, size: int) -> None:
        self.size += size
        self._limits.check_decoded(self.name, self.size)
