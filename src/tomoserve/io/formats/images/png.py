"""PNG: stacks of 8-bit or 16-bit images are read, and a picture of one slice is written."""

import io
import logging
import struct
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tomoserve.data import Scan, Volume
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import truncated
from tomoserve.io.formats.images.pictures import Picture, read_pictures
from tomoserve.io.metadata.labels import stack_of
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File, Upload

# libpng's remarks on colour profiles and interlacing would be logged for every file.
logging.getLogger("imagecodecs").setLevel(logging.ERROR)


def recognises(file: File) -> bool:
    return file.head.startswith(b"\x89PNG\r\n\x1a\n")


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    # Pillow would cut 16-bit pixels of several channels to 8 bits.
    from imagecodecs import png_decode

    def open_file(file: File) -> Picture:
        if b"IEND" not in read_bytes(file.source(), max(0, file.size - 4096), 4096):
            raise truncated(file.name)
        chunk, width, height, bits = struct.unpack_from(">4sIIB", file.head, 12)
        if chunk != b"IHDR":
            raise ValueError("no header")
        dtype = np.uint16 if bits == 16 else np.uint8
        return Picture(file, (height, width), dtype, png_decode, upload.limits)

    return read_pictures(files, upload.limits, "png", open_file)


def auto_window(image: np.ndarray, padding: float | None = None) -> tuple[float, float]:
    """The values shown as black and white, which neither `padding` nor a few outliers move."""
    step = max(1, max(image.shape) // 512)
    sample = image[::step, ::step]
    if not (sample := sample[np.isfinite(sample) & (sample != padding)].astype(np.float64)).size:
        return 0.0, 1.0
    low, high = np.percentile(sample, (0.5, 99.8))
    if high <= low:
        low, high = sample.min(), sample.max()
    return float(low), float(high if high > low else low + max(1.0, abs(low)))


def png(image: np.ndarray, window: tuple[float, float] | None = None) -> bytes:
    """A 2D image as an 8-bit grey PNG. `window` holds the values shown as black and white."""
    from PIL import Image

    low, high = window or auto_window(np.asarray(image))
    with np.errstate(all="ignore"):
        grey = np.nan_to_num((np.asarray(image, np.float64) - low) * (255 / ((high - low) or 1)))
    buffer = io.BytesIO()
    pixels = np.rint(grey.clip(0, 255)).astype(np.uint8)
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def write(data: Scan | Volume, path: Path) -> list[str]:
    """The middle slice or view; of a scan with few rows, the middle row's sinogram."""
    stack = stack_of(data)
    *phases, frames, height, width = stack.shape
    if (isinstance(data, Scan) and height * 8 < min(frames, width)) or height == 1:
        image, count, what = stack[..., height // 2, :], height, "row"
        image = image[0] if phases else image
    else:
        image, count = stack[(*[0] * len(phases), frames // 2)], frames
        what = "view" if isinstance(data, Scan) else "slice"
    padding = data.padding if isinstance(data, Volume) else None
    path.write_bytes(png(image, auto_window(image, padding)))
    if count == 1 and not phases:
        return []
    first = ", in the first phase" if phases else ""
    return [f"A PNG holds one picture: this is {what} {count // 2} of {count}, from 0{first}."]
