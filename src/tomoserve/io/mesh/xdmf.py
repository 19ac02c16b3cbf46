"""XDMF 2 and 3, with one grid or a series in time.

meshio would open whatever file a data item names, and reads only the last temporal collection
where FEniCS writes one a field. So the tree is walked here, with meshio's tables of cell types.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.formats.hdf5 import access
from tomoserve.io.mesh.guards import check_hdf5, linked_file
from tomoserve.io.mesh.series import Snapshot, node_count
from tomoserve.io.upload.files import File, Upload


def xdmf_references(file: File) -> list[str]:
    """Names of the files that hold the heavy data."""
    items = _parse(file).iter("DataItem")
    return list(dict.fromkeys(filter(None, (_location(item)[0] for item in items))))


def read_xdmf(file: File, upload: Upload) -> list[Snapshot]:
    """The node fields of all grids in order of time, in one snapshot while the nodes stay."""
    root = _parse(file)
    if (first := root.find(".//Geometry[DataItem]/..")) is None:
        raise _no_mesh(file)
    for grid in root.iter("Grid"):
        if grid.get("CollectionType") == "Spatial" and len(grid.findall("Grid/Geometry")) > 1:
            raise InputError(f"{file.name} holds a mesh in several parts. Merge them into one.")
    topology = root.find(".//Topology[DataItem]")
    snapshots: list[Snapshot] = []
    with ExitStack() as opened:
        items = _Items(root, file, upload, opened)
        for grid in sorted(root.iter("Grid"), key=_time):
            fields = list(_node_fields(grid, items))
            if not fields and grid is not first:
                continue
            geometry = grid.find("Geometry[DataItem]")
            if geometry is not None or not snapshots:
                geometry = first.findall("Geometry[DataItem]")[0] if geometry is None else geometry
                if topology is None or len(geometry) != 1:
                    raise _no_mesh(file)
                points = items.read(geometry[0])
                if geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper() == "XYZ":
                    points = points.reshape(-1, 3)
                if not snapshots or not np.array_equal(points, snapshots[-1].points):
                    cells = snapshots[0].cells if snapshots else _cells(topology, items)
                    snapshots.append(Snapshot(file.name, points, cells, []))
            snapshots[-1].fields.extend(fields)
    return snapshots


def _no_mesh(file: File) -> InputError:
    return InputError(f"{file.name} holds no unstructured mesh. Save the fields with their mesh.")


def _node_fields(grid: Element, items: "_Items") -> Iterator[tuple[str, np.ndarray]]:
    for attribute in grid.iterfind("Attribute"):
        if attribute.get("Center", "Node").lower() == "node":
            values = items.read(attribute[0])
            is_flat = values.ndim == 1 and attribute.get("AttributeType") == "Vector"
            yield attribute.attrib["Name"], values.reshape(-1, 3) if is_flat else values


def _cells(topology: Element, items: "_Items") -> list[tuple[str, np.ndarray]]:
    from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    indices, base = items.read(topology[0]).astype(np.int64), int(topology.get("BaseOffset", 0))
    if name != "mixed":
        kind = {key.lower(): kind for key, kind in xdmf_to_meshio_type.items()}[name]
        return [(kind, indices.reshape(-1, node_count(kind)) - base)]
    starts, position, indices = defaultdict(list), 0, indices.ravel()
    while position < len(indices):
        if indices[position] <= 3:  # points, lines and polygons state their number of nodes
            position += 2 + abs(int(indices[position + 1]))
        else:
            starts[kind := xdmf_idx_to_meshio_type[indices[position]]].append(position + 1)
            position += 1 + node_count(kind)
    return [
        (kind, indices[np.add.outer(first, np.arange(node_count(kind)))] - base)
        for kind, first in starts.items()
    ]


def _parse(file: File) -> Element:
    with file.open() as stream:
        return ElementTree.parse(stream).getroot()


def _time(grid: Element) -> float:
    return 0.0 if (time := grid.find("Time")) is None else float(time.get("Value", 0))


def _location(item: Element) -> tuple[str, str]:
    """The file that holds an item's values, if any, and their path within it."""
    text, format = (item.text or "").strip(), item.get("Format", "XML").upper()
    if format == "XML" or "Reference" in item.attrib:
        return "", text
    name, _, path = text.rpartition(":") if format == "HDF" else (text, "", "")
    return name, path


class _Items:
    """Reads data items, and keeps their total size within the limit."""

    def __init__(self, root: Element, file: File, upload: Upload, opened: ExitStack) -> None:
        self._root, self._file, self._upload, self._opened = root, file, upload, opened
        self._stores: dict[str, Any] = {}
        self._size = 0

    def read(self, item: Element) -> np.ndarray:
        if reference := item.get("Reference"):
            target = (item.text or "") if reference == "XML" else reference
            item = self._root.findall("." + target.strip().removeprefix("/Xdmf"))[0]
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError(
                f"{self._file.name} computes an array from others, which is not read. Save it as "
                "VTU, or as XDMF with plain arrays."
            )
        name, path = _location(item)
        if item.get("Format", "XML").upper() == "HDF":
            dataset = self._store(name)[path]
            self._count(dataset.size)
            return access.values(self._file.name, dataset)
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        self._count(math.prod(shape))
        if not name:
            return np.array(path.split(), np.float64).reshape(shape)
        kind = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        dtype = np.dtype(f"{order}{kind}{item.get('Precision', '4')}")
        with linked_file(self._upload, self._file, name).open() as stream:
            stream.seek(int(item.get("Seek", 0)))
            return np.frombuffer(stream.read(math.prod(shape) * dtype.itemsize), dtype).reshape(
                shape
            )

    def _count(self, values: int) -> None:
        self._size += 8 * abs(values)
        self._upload.limits.check_decoded(self._file.name, self._size)

    def _store(self, name: str) -> Any:
        if name not in self._stores:
            linked = linked_file(self._upload, self._file, name)
            self._stores[name] = self._opened.enter_context(access.open_file(linked.source()))
            check_hdf5(self._stores[name], linked.name, self._upload.limits)
        return self._stores[name]
