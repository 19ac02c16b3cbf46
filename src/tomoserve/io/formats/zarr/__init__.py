"""Zarr and OME-Zarr: a folder of chunks, or an archive of one."""

from tomoserve.io.formats.zarr.pyramid import write, wrote
from tomoserve.io.formats.zarr.store import claims, read_all

__all__ = ["claims", "read_all", "write", "wrote"]
