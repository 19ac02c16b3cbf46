"""Tar archives, plain or gzipped, whose members are read in place.

`tarfile` decodes each header. Its own walk is not used, since that stops without a word at a
damaged header, and reads an extended header of any length.
"""

import posixpath
import re
import tarfile
from collections.abc import Iterator
from functools import partial

from tomoserve.errors import InputError
from tomoserve.io.errors import outside, truncated
from tomoserve.io.limits import ReadLimits
from tomoserve.io.upload.byte_ranges import (
    BEST_RATIO,
    GZIP,
    ByteRange,
    Inflated,
    Window,
    read_bytes,
)
from tomoserve.io.upload.files import File, is_stray, leaves_upload, natural_key
from tomoserve.io.upload.gzipped import inner_head

_BLOCK = tarfile.BLOCKSIZE
_LONGEST_EXTENSION, _LONGEST_NAME = 1 << 16, 4096
_EXTENSIONS = (tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK, tarfile.XHDTYPE, tarfile.XGLTYPE)
_UNSEEKABLE = {b"BZh": "bzip2", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "Zstandard"}
_PACKED_NAME = re.compile(r"\.(tar\.\w+|tbz2?|txz|tzst)$", re.IGNORECASE)


def is_tar(file: File) -> bool:
    return inner_head(file, _BLOCK)[257:262] == b"ustar" or _unseekable(file) is not None


def _unseekable(file: File) -> str | None:
    methods = (method for magic, method in _UNSEEKABLE.items() if file.head.startswith(magic))
    return next(methods, None) if _PACKED_NAME.search(file.name) else None


def members(file: File, limits: ReadLimits) -> list[File]:
    """The archive's files in natural order, named as if it were a folder."""
    if method := _unseekable(file):
        raise InputError(
            f"{file.name} is compressed with {method}. Unpack it, or pack it again as .tar, "
            ".tar.gz or .zip."
        )
    source = file.source()
    if file.head.startswith(b"\x1f\x8b"):
        source = Inflated(source, GZIP, BEST_RATIO * file.size)
    found = {}
    for entry in _entries(file.name, source, limits):
        name = posixpath.normpath(entry.name.replace("\\", "/"))
        if leaves_upload(name) and name != "/":
            raise outside(file.name, "a tar entry with an absolute path or '..'")
        if entry.issym() or entry.islnk():
            raise outside(file.name, "a tar entry that is a link")
        if entry.isreg() and not is_stray(name):
            part = partial(_open, source, at := entry.offset_data, entry.size)
            found[name] = File(f"{file.name}/{name}", entry.size, part, position=at)
            _ = found[name].head  # now, while the stream is there
    return [found[name] for name in sorted(found, key=natural_key)]


def _open(source: ByteRange, start: int, size: int) -> ByteRange:
    # A reader goes back and forth between a file's header and its data.
    if isinstance(source, Inflated):
        source.hold(start)
    return Window(source, start, size)


def _entries(name: str, source: ByteRange, limits: ReadLimits) -> Iterator[tarfile.TarInfo]:
    at, headers = 0, 0
    stated: dict[str, str] = {}
    while (block := read_bytes(source, at, _BLOCK)) != bytes(_BLOCK):
        if len(block) < _BLOCK:
            raise truncated(name)
        entry = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
        # A file may come with an extended header, and macOS adds a hidden file with its own.
        limits.check_count(name, (headers := headers + 1) // 4)
        entry.offset_data = at + _BLOCK
        if entry.type in _EXTENSIONS:
            stated |= _extension(entry, source)
        else:
            if entry.type == tarfile.GNUTYPE_SPARSE or any("sparse" in key for key in stated):
                raise InputError(f"{name} holds sparse files. Pack it again without --sparse.")
            entry.name, entry.size = (
                stated.get("path", entry.name),
                int(stated.get("size", entry.size)),
            )
            if entry.size < 0 or len(entry.name) > _LONGEST_NAME:
                raise ValueError("impossible entry")
            limits.check_bytes(name, entry.offset_data + entry.size)
            stated = {}
            yield entry
        at = entry.offset_data + -(-entry.size // _BLOCK) * _BLOCK
    # Only the end of a gzip stream shows whether all before it was sound.
    if isinstance(source, Inflated):
        padding = read_bytes(source, at, 1 << 20)
        if len(padding) < 1 << 20 and not source.ended():
            raise truncated(name)


def _extension(entry: tarfile.TarInfo, source: ByteRange) -> dict[str, str]:
    """What a GNU or pax header says of the next entry."""
    if not 0 <= entry.size <= _LONGEST_EXTENSION:
        raise ValueError("impossible extended header")
    text = read_bytes(source, entry.offset_data, entry.size).decode(errors="replace")
    if entry.type == tarfile.GNUTYPE_LONGNAME:
        return {"path": text.partition("\0")[0]}
    records = re.findall(r"^\d{1,6} (path|size|GNU\.sparse)(?:\.\w+)?=(.*)$", text, re.MULTILINE)
    return dict(records) if entry.type == tarfile.XHDTYPE else {}
