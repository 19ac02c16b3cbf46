"""Walking an HDF5 file without leaving its upload.

The HDF5 library follows a link to any file on the host, so links are resolved here instead, and
a dataset's storage is checked before anything else is asked of it.
"""

import math
import posixpath
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.errors import outside
from tomoserve.io.formats.hdf5.access import dataset_stack, open_file
from tomoserve.io.stacks import RawStack
from tomoserve.io.upload.byte_ranges import ByteRange
from tomoserve.io.upload.files import File, Upload

LABELS = "tomoserve"
_DEEPEST = 32
_LONGEST_TEXT = 4096
# Filters up to this number are part of HDF5 itself.
_OWN_FILTERS = 255
_ATTRIBUTES = ("units", "unit", "axes", "NX_class", "MATLAB_class", "MATLAB_empty")


@dataclass(frozen=True)
class Node:
    """A dataset, or a group if `stack` is None. Links to one object have the same `identity`."""

    identity: tuple[str, int]
    attributes: dict[str, str]
    stack: Stack | None = None


@dataclass
class Tree:
    """The groups and numeric datasets of a file by path, with its links followed."""

    file: File
    upload: Upload
    nodes: dict[str, Node] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    """For each dangling link to another file, that file's name."""
    labels: str | None = None
    """The attribute in which we describe a file that we wrote."""
    _opened: dict[str, tuple[ByteRange, Any]] = field(default_factory=dict)
    _seen: dict[tuple[str, int], Node] = field(default_factory=dict)
    _steps: int = 0

    def __post_init__(self) -> None:
        try:
            root = self._open(self.file)
            if LABELS in root.attrs:
                self.labels = _attribute(root, LABELS)
            self._walk(self.file, root, "", 0)
        finally:
            for _, opened in self._opened.values():
                opened.close()

    def stack(self, path: str) -> Stack | None:
        """The dataset at `path`, where there is one."""
        return self.nodes[path].stack if path in self.nodes else None

    def _open(self, file: File) -> Any:
        if file.name not in self._opened:
            self._opened[file.name] = (source := file.source(), open_file(source))
        return self._opened[file.name][1]["/"]

    def _walk(self, file: File, group: Any, prefix: str, depth: int) -> None:
        import h5py

        for name in group:
            path = prefix + as_text(name)
            owner, item = self._follow(file, group, name, path, 0)
            if not isinstance(item, h5py.Group | h5py.Dataset):
                continue
            identity = (owner.name, h5py.h5o.get_info(item.id).addr)
            if identity in self._seen:
                self.nodes[path] = self._seen[identity]
                continue
            stack = None
            if isinstance(item, h5py.Dataset) and (stack := self._check(owner, item, path)) is None:
                continue
            attributes = {
                key: _attribute(item, key)[:_LONGEST_TEXT]
                for key in _ATTRIBUTES
                if key in item.attrs
            }
            self.nodes[path] = self._seen[identity] = Node(identity, attributes, stack)
            if stack is None and depth < _DEEPEST:
                self._walk(owner, item, f"{path}/", depth + 1)

    def _follow(
        self, file: File, group: Any, name: str | bytes, path: str, depth: int
    ) -> tuple[File, Any]:
        """What the link `name` of `group` leads to, or None, and the file that it is in."""
        import h5py

        self._steps += 1
        self.upload.limits.check_count(self.file.name, self._steps, "objects and links")
        link = group.get(name, getlink=True) if isinstance(group, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            return file, group[name]
        if link is None or depth > _DEEPEST:
            return file, None
        if isinstance(link, h5py.ExternalLink):
            if (other := self.upload.follow(file, link.filename, "an HDF5 external link")) is None:
                self.missing[path] = link.filename
                return file, None
            file = other
        if isinstance(link, h5py.ExternalLink) or link.path.startswith("/"):
            group = self._open(file)
        for step in link.path.split("/"):
            if step not in ("", "."):
                file, group = self._follow(file, group, step, path, depth + 1)
        return file, group

    def _check(self, file: File, dataset: Any, path: str) -> Stack | None:
        """A numeric dataset as a stack, once its storage is known to be safe and within limits."""
        name, limits = f"{self.file.name}/{path}", self.upload.limits
        storage = dataset.id.get_create_plist()
        raw = [storage.get_external(at) for at in range(storage.get_external_count())]
        parts = [self.upload.follow(file, as_text(p[0]), "HDF5 external storage") for p in raw]
        if dataset.is_virtual:
            if not self._sources_present(file, storage, path) or file.path is None:
                return None
            with open_file(file.path) as opened:
                virtual = opened[dataset.name]
                return (
                    dataset_stack(name, file.path, virtual) if self._fits(name, virtual) else None
                )
        if not self._fits(name, dataset):
            return None
        if raw:
            if len(raw) > 1 or parts[0] is None:
                self.missing[path] = as_text(raw[-1][0])
                return None
            return RawStack(name, parts[0].source(), raw[0][1], dataset.shape, dataset.dtype)
        if dataset.chunks:
            limits.check_decoded(name, math.prod(dataset.chunks) * dataset.dtype.itemsize)
            if any(
                storage.get_filter(at)[0] > _OWN_FILTERS for at in range(storage.get_nfilters())
            ):
                import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, Bitshuffle and Zstandard)
        if dataset.size and not dataset.id.get_storage_size():
            return None  # declared, but never written
        return dataset_stack(name, self._opened[file.name][0], dataset)

    def _fits(self, name: str, dataset: Any) -> bool:
        """Whether a dataset holds numbers. Refuses too many."""
        if dataset.shape is None or dataset.dtype.kind not in "biufc":
            return False
        self.upload.limits.check_array(name, dataset.shape, dataset.dtype.itemsize)
        return True

    def _sources_present(self, file: File, storage: Any, path: str) -> bool:
        """Whether a virtual dataset's sources are plain datasets where the library will look."""
        import h5py

        how, count = "an HDF5 virtual dataset", storage.get_virtual_count()
        self.upload.limits.check_count(self.file.name, count, "objects and links")
        present = True
        for reference, inner in {
            (storage.get_virtual_filename(at), storage.get_virtual_dsetname(at))
            for at in range(count)
        }:
            if "%" in reference + inner or posixpath.isabs(reference) or "\\" in reference:
                raise outside(file.name, how)
            other = file if reference == "." else self.upload.follow(file, reference, how)
            if other and not file.path:
                raise InputError(f"{file.name} has a virtual dataset. Send the folder unzipped.")
            if other is not file and not (
                other and file.path and other.path and (file.path.parent / reference).is_file()
            ):
                self.missing[path], present = reference, False
                continue
            item = self._open(other or file)
            for step in filter(None, inner.split("/")):
                link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
                item = item[step] if isinstance(link, h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
                raise InputError(
                    f"{file.name} has a virtual dataset whose source is absent or is itself a "
                    "link. Save the data in one file."
                )
            self._check(other or file, item, path)
        return present


def as_text(value: Any) -> str:
    """An HDF5 name or string, or a list of them joined by colons."""
    if isinstance(value, np.ndarray):
        return ":".join(map(as_text, value.ravel()[:16]))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _attribute(item: Any, key: str) -> str:
    """An attribute as text; empty where it is not a few strings or numbers."""
    import h5py

    stored = item.attrs.get_id(key)
    simple = stored.dtype.kind in "Sbiuf" or h5py.check_string_dtype(stored.dtype)
    if not simple or stored.shape is None or math.prod(stored.shape) > 16:
        return ""
    return as_text(item.attrs[key])
