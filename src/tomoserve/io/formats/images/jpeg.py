"""JPEG, in 8 bits."""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import truncated
from tomoserve.io.formats.images.pictures import Picture, pillow_pixels, read_pictures
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File, Upload

_LOSSY = "JPEG has 8 bits and loses detail. Export 16-bit TIFF or PNG for measurements."


def recognises(file: File) -> bool:
    return file.head.startswith(b"\xff\xd8\xff")


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    # `Image.open` would try other formats too, and apply a limit of its own.
    from PIL.JpegImagePlugin import JpegImageFile

    def decode(content: bytes) -> np.ndarray:
        return pillow_pixels(JpegImageFile(io.BytesIO(content)))

    def open_file(file: File) -> Picture:
        with file.open() as handle:
            width, height = JpegImageFile(handle).size
            # Some cameras pad a file after its end marker.
            start = max(handle.tell(), file.size - (1 << 16))
        if b"\xff\xd9" not in read_bytes(file.source(), start, 1 << 16):
            raise truncated(file.name)
        return Picture(file, (height, width), np.uint8, decode, upload.limits)

    found = read_pictures(files, upload.limits, "jpeg", open_file)
    return [replace(one, notes=(*one.notes, _LOSSY)) for one in found]
