"""Keeping a mesh's files within their upload."""

from typing import Any

from tomoserve.errors import InputError
from tomoserve.io.errors import outside
from tomoserve.io.formats.hdf5.access import check_own_storage
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.files import File, Upload


def linked_file(upload: Upload, file: File, reference: str) -> File:
    """The file of the upload that `file` names."""
    if (found := upload.follow(file, reference, "a mesh's data file")) is None:
        raise InputError(
            f"{file.name} refers to {reference[:200]}, which is missing. Send them together."
        )
    return found


def check_hdf5(root: Any, name: str, limits: ReadLimits) -> int:
    """Refuse an open HDF5 file that reaches into others. Returns the bytes that it declares."""
    import h5py

    links: list[tuple[str, Any]] = []
    root.visititems_links(lambda path, link: links.append((path, link)))
    limits.check_count(name, len(links), "objects")
    size = 0
    for path, link in links:
        if isinstance(link, h5py.ExternalLink):
            raise outside(name, "an HDF5 link")
        if isinstance(link, h5py.HardLink) and isinstance(item := root[path], h5py.Dataset):
            check_own_storage(name, item)
            size += item.nbytes if item.shape else 0
    return size
