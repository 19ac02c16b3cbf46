"""Windows bitmaps."""

import io
from collections.abc import Sequence

import numpy as np

from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import truncated
from tomoserve.io.formats.images.pictures import Picture, pillow_pixels, read_pictures
from tomoserve.io.upload.files import File, Upload

_HEADER_BYTES = (12, 40, 52, 56, 64, 108, 124)


def recognises(file: File) -> bool:
    length = int.from_bytes(file.head[14:18], "little")
    return file.head.startswith(b"BM") and length in _HEADER_BYTES


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    # `Image.open` would try other formats too, and apply a limit of its own.
    from PIL.BmpImagePlugin import BmpImageFile

    def decode(content: bytes) -> np.ndarray:
        return pillow_pixels(BmpImageFile(io.BytesIO(content)))

    def open_file(file: File) -> Picture:
        if int.from_bytes(file.head[2:6], "little") > file.size:
            raise truncated(file.name)
        with file.open() as handle:
            width, height = BmpImageFile(handle).size
        return Picture(file, (height, width), np.uint8, decode, upload.limits)

    return read_pictures(files, upload.limits, "bmp", open_file)
