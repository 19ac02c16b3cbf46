"""What PNG, JPEG and BMP share: a picture is decoded whole, and may be a mere preview."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.numbering import series_of
from tomoserve.io.formats.numbered import Opener, read_series
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import LazyStack, as_slice
from tomoserve.io.upload.byte_ranges import read_bytes
from tomoserve.io.upload.files import File


class Picture(LazyStack):
    """A grey image. `decode` turns the file's bytes into `[row, column]` or `[.., channel]`."""

    def __init__(
        self,
        file: File,
        shape: tuple[int, int],
        dtype: Any,
        decode: Callable[[bytes], np.ndarray],
        limits: ReadLimits,
    ) -> None:
        super().__init__(file.name, shape, dtype)
        if min(shape) < 1:
            raise ValueError("not an image")
        limits.check_decoded(
            file.name, max(file.size, shape[0] * shape[1] * self.dtype.itemsize * 4)
        )
        self._file, self._decode = file, decode

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        pixels = self._decode(read_bytes(self._file.source(), 0, self._file.size))
        if pixels.shape[:2] != self.shape:
            raise ValueError("not the size that the header declares")
        return grey(self.name, np.atleast_3d(pixels)[tuple(map(as_slice, ranges))])


def grey(name: str, pixels: np.ndarray) -> np.ndarray:
    """The one value of each pixel in `[row, column, channel]`. Refuses colour."""
    if pixels.shape[-1] >= 3 and (pixels[..., 1:3] != pixels[..., :1]).any():
        raise InputError(f"{name} is a colour image. Save it with one grey value a pixel.")
    return pixels[..., 0]


def pillow_pixels(image: Any) -> np.ndarray:
    """The pixels of an 8-bit image that Pillow has opened, with any palette looked up."""
    return np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGB"))


def read_pictures(
    files: Sequence[File], limits: ReadLimits, format: str, open_file: Callable[[File], Picture]
) -> list[Candidate]:
    """The stacks and single pictures. A faulty one is refused only if it proves to be needed."""
    opener: Opener = lambda file: Candidate(file=file.name, stack=open_file(file), format=format)  # noqa: E731
    found: list[Candidate] = []
    for series in series_of(files):
        try:
            found += read_series(series, limits, opener)
        except InputError as fault:
            unknown = np.broadcast_to(np.uint8(0), (len(series.files), 5, 5))
            found.append(Candidate(file=series.name, stack=unknown, format=format, fault=fault))
    return [replace(one, picture=True) for one in found]
