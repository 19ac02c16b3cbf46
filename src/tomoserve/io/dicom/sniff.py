"""Recognising a DICOM file by its first bytes."""

import struct
from pathlib import Path

from tomoserve.io.upload.files import File

PREAMBLE = 128


def is_dicom(path: Path | File) -> bool:
    """Whether `path` is a DICOM file, with the standard preamble or as a bare data set."""
    try:
        with path.open("rb") as file:
            head = file.read(PREAMBLE + 4)
    except OSError:
        return False
    return head[PREAMBLE:] == b"DICM" or _starts_with_element(head)


def _starts_with_element(head: bytes) -> bool:
    """A bare data set opens with one of the first elements of group 2 or 8, in rising order."""
    if len(head) <= PREAMBLE:
        return False
    group, element, length = struct.unpack_from("<HHI", head)
    if head[4:6].isalpha() and head[4:6].isupper():
        length = length >> 16 if head[4:6] != b"OB" else 6
    if group not in (2, 8) or element > 0x18 or length > 100:
        return False
    next_group, next_element = struct.unpack_from("<HH", head, 8 + length)
    return next_group in (2, 8) and (next_group, next_element) > (group, element)
