"""How much a reader accepts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tomoserve.errors import InputError, LimitError


def size_text(size: float) -> str:
    """A number of bytes as a person writes it."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


@dataclass(frozen=True, kw_only=True)
class ReadLimits:
    """Limits on what an input declares. They are checked on headers, before data is read."""

    max_bytes: int = 128 << 30
    """Size of an array, or of an archive once unpacked."""
    max_files: int = 100_000
    """Files in a folder or an archive, pages in a TIFF, objects in an HDF5 or MATLAB file."""
    max_decoded_bytes: int = 1 << 30
    """Size of what can only be decoded in one piece: an image, an HDF5 chunk, a mesh."""
    max_text_bytes: int = 64 << 20
    """Size of the CSV files, or of a Zarr folder's metadata."""
    symbolic_links: bool = True
    """Whether a folder may hold symbolic links, which its owner can point anywhere."""

    def check_bytes(self, name: str, size: int) -> None:
        """Refuse an array or archive of `size` bytes that is over the limit."""
        _check(name, size, self.max_bytes, "")

    def check_decoded(self, name: str, size: int) -> None:
        """Refuse `size` bytes that are too many to decode at once."""
        _check(name, size, self.max_decoded_bytes, " in one piece")

    def check_text(self, name: str, size: int) -> None:
        """Refuse `size` bytes of text that are too many to parse."""
        _check(name, size, self.max_text_bytes, " of text")

    def check_array(self, name: str, shape: Sequence[int], itemsize: int) -> None:
        """Refuse an impossible or oversized array."""
        if min(shape, default=0) < 0 or len(shape) > 32:
            raise InputError(f"{name} declares an impossible shape: the file is damaged.")
        self.check_bytes(name, math.prod(max(1, int(size)) for size in shape) * itemsize)

    def check_count(self, name: str, count: int, things: str = "files") -> None:
        """Refuse too many files, pages or objects."""
        if count > self.max_files:
            raise LimitError(
                f"{name} holds more than the limit of {self.max_files} {things}. Send only what "
                "belongs to one scan."
            )


def _check(name: str, size: int, limit: int, how: str) -> None:
    if size > limit:
        raise LimitError(
            f"{name} declares {size_text(min(size, 1 << 90))}{how}, more than the limit of "
            f"{size_text(limit)}. If the file is sound, send it in smaller parts."
        )
