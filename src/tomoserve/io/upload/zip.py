"""Zip archives, whose members are read in place."""

import posixpath
import stat
import struct
import zipfile
from functools import partial

from tomoserve.errors import InputError
from tomoserve.io.errors import outside, pickled, truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.byte_ranges import (
    BEST_RATIO,
    DEFLATE,
    ByteRange,
    Inflated,
    Window,
    read_bytes,
)
from tomoserve.io.upload.files import File, is_stray, leaves_upload, natural_key

# An entry of the central directory is 46 bytes, its name, and a few optional fields.
_ENTRY_BYTES = 200


def is_zip(file: File) -> bool:
    return file.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def members(file: File, limits: ReadLimits) -> list[File]:
    """The archive's files in natural order, named as if it were a folder."""
    _check_directory(file, limits)
    with file.open() as handle, zipfile.ZipFile(handle) as archive:
        entries = archive.infolist()
    limits.check_count(file.name, len(entries))
    limits.check_bytes(file.name, sum(entry.file_size for entry in entries))
    # Entries that share their bytes are how a small archive is made to unpack without end.
    if sum(entry.compress_size for entry in entries) > file.size:
        raise truncated(file.name)
    found, source = {}, file.source()
    for entry in entries:
        name = posixpath.normpath(entry.filename.replace("\\", "/"))
        if leaves_upload(name) and name != "/":
            raise outside(file.name, "a zip entry with an absolute path or '..'")
        if stat.S_ISLNK(entry.external_attr >> 16):
            raise outside(file.name, "a zip entry that is a symbolic link")
        if name.endswith("/data.pkl"):
            raise pickled(file.name)
        if not entry.filename.endswith(("/", "\\")) and not is_stray(name):
            _check_entry(file, entry)
            found[name] = File(
                f"{file.name}/{name}", entry.file_size, partial(_open, file.name, source, entry)
            )
    return [found[name] for name in sorted(found, key=natural_key)]


def _check_directory(file: File, limits: ReadLimits) -> None:
    """Refuse a missing or huge directory before zipfile reads all of it into memory."""
    tail = read_bytes(file.source(), max(0, file.size - (1 << 16) - 128), 1 << 17)
    if (end := tail.rfind(b"PK\x05\x06")) < 0 or end + 22 > len(tail):
        raise truncated(file.name)
    if tail[max(0, end - 76) : end].startswith(b"PK\x06\x06"):
        count, size = struct.unpack_from("<QQ", tail, end - 76 + 32)
    else:
        count, size = struct.unpack_from("<HI", tail, end + 10)
    limits.check_count(file.name, max(count, size // _ENTRY_BYTES))


def _check_entry(file: File, entry: zipfile.ZipInfo) -> None:
    if entry.flag_bits & 1:
        raise InputError(f"{file.name} is encrypted. Pack it again without a password.")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        method = {9: "Deflate64", 12: "bzip2", 14: "LZMA"}.get(entry.compress_type, "a rare method")
        raise InputError(
            f"{file.name} is compressed with {method}. Unpack it, or pack it again with Deflate."
        )
    ratio = BEST_RATIO if entry.compress_type == zipfile.ZIP_DEFLATED else 1
    if entry.file_size > entry.compress_size * ratio:
        raise truncated(file.name)


def _open(name: str, source: ByteRange, entry: zipfile.ZipInfo) -> ByteRange:
    header = read_bytes(source, entry.header_offset, 30)
    if len(header) < 30 or not header.startswith(b"PK\x03\x04"):
        raise truncated(name)
    start = entry.header_offset + 30 + sum(struct.unpack_from("<HH", header, 26))
    if entry.compress_type == zipfile.ZIP_STORED:
        return Window(source, start, entry.file_size, entry.CRC)
    return Inflated(Window(source, start, entry.compress_size), DEFLATE, entry.file_size, entry.CRC)
