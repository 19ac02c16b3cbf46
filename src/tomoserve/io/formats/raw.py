"""Files without a header, whose shape and type the job states."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.numbering import series_of
from tomoserve.io.formats.numbered import read_series
from tomoserve.io.limits import ReadLimits
from tomoserve.io.stacks import RawStack
from tomoserve.io.upload.files import File

HOW = (
    "state one file's shape and type under read.scan.raw (for images, read.volume.raw), as in "
    '{"shape": [1024, 1280], "dtype": "uint16", "offset": 0}.'
)
_SUFFIXES = (".raw", ".vol", ".prj", ".proj", ".sin", ".img")
_DTYPE = re.compile(
    r"(?P<mark>[<>]?)(?P<name>u?int(8|16|32|64)|float(16|32|64)|[ui][1248]|f[248])"
    r"(?P<end>be|le|big(endian)?|little(endian)?)?"
)
# Less than a small image, in a file that is not named as one, is more likely something else.
_LEAST_BYTES = 1 << 14


def look_headerless(files: Sequence[File]) -> bool:
    """Whether files of no known format are, by their names or sizes, bare pixels."""
    sizes = Counter((file.suffix, file.size) for file in files if file.size)
    return any(
        suffix in _SUFFIXES or count > 2 or (suffix in (".bin", ".dat") and size >= _LEAST_BYTES)
        for (suffix, size), count in sizes.items()
    )


class Layout:
    """What `read.<role>.raw` states: the `shape` of one file, its `dtype` and an `offset`."""

    def __init__(self, stated: Mapping[str, Any]) -> None:
        try:
            self.shape, self.offset = tuple(stated["shape"]), stated.get("offset", 0)
            numbers = np.array([*self.shape, self.offset + 1])
            sound = numbers.dtype.kind == "i" and numbers.min() > 0 and 1 <= len(self.shape) <= 4
            sound &= stated.keys() <= {"shape", "dtype", "offset"} and "dtype" in stated
        except (KeyError, TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError(f"To read files without a header, {HOW}", "raw")
        self.shape, self.dtype = tuple(map(int, self.shape)), _dtype(stated["dtype"])
        self.size = self.offset + math.prod(self.shape) * self.dtype.itemsize

    def shape_of(self, file: File) -> tuple[int, ...] | None:
        """The file's shape, if it holds whole images of the stated size."""
        if file.size == self.size:
            return self.shape
        image = self.shape[1:] or self.shape if len(self.shape) != 2 else self.shape
        count, rest = divmod(file.size - self.offset, math.prod(image) * self.dtype.itemsize)
        return (count, *image) if count > 0 and not rest else None

    def misfit(self, file: File) -> InputError:
        shape = self.shape_of(file)
        return InputError(
            f"{file.name} has {file.size} bytes, but {' x '.join(map(str, self.shape))} values of "
            f"{self.dtype.name} after an offset of {self.offset} make {self.size}. Check the "
            "shape, dtype and offset, and whether the file is truncated."
            + (f" With this dtype, the shape {list(shape)} would fit." if shape else ""),
            "raw",
        )


def _dtype(stated: Any) -> np.dtype[Any]:
    """Little-endian unless it says otherwise."""
    text = stated if isinstance(stated, str) else np.dtype(stated).str.lstrip("|")
    if not (match := _DTYPE.fullmatch(re.sub(r"[\s_,-]", "", text.lower()))):
        raise InputError(
            "dtype must be a type of number with its size, such as uint16, int16 or float32. For "
            "big-endian files write '>u2' or uint16be.",
            "raw",
        )
    big = match["mark"] == ">" or (match["end"] or "").startswith("b")
    return np.dtype(match["name"]).newbyteorder(">" if big else "<")


def read(
    files: Sequence[File], unknown: Sequence[File], layout: Layout, limits: ReadLimits
) -> tuple[list[Candidate], set[File]]:
    """The arrays in `files`, and the files that they take. `unknown` are of no known format.

    The size decides, since pixels can happen to start as another format does. It must be exact:
    a wrong shape or type would otherwise pass as an image.
    """
    limits.check_array("The stated shape", layout.shape, layout.dtype.itemsize)
    suffixes = {file.suffix for file in files if file.size == layout.size}
    if not suffixes:
        raise layout.misfit(max(unknown or files, key=lambda file: file.size))

    def open_file(file: File) -> Candidate:
        if not (shape := layout.shape_of(file)):
            raise layout.misfit(file)
        limits.check_array(file.name, shape, layout.dtype.itemsize)
        stack = RawStack(file.name, file.source(), layout.offset, shape, layout.dtype)
        return Candidate(file=file.name, stack=stack, format="raw")

    found: list[Candidate] = []
    taken, strange = set[File](), set(unknown)
    for series in series_of([file for file in files if file.suffix in suffixes]):
        misfits = [file for file in series.files if file.size != layout.size]
        if 0 < len(misfits) < len(series.files):
            raise layout.misfit(misfits[0])
        # Flats and darks may hold another number of images than the projections.
        if not misfits or misfits[0] in strange or misfits[0].suffix in _SUFFIXES:
            found += read_series(series, limits, open_file)
            taken.update(series.files)
    return found, taken
