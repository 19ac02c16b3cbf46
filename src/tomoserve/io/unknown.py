"""The refusal of files in no known format."""

import math
import re
from collections.abc import Sequence

from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.errors import pickled
from tomoserve.io.formats import raw
from tomoserve.io.upload.files import File

_PICKLE = re.compile(
    rb"\x80[\x02-\x05][\x95c}\]()X]|c(numpy|copy_?reg|posix|os|__builtin__)[\w.]*\n|\([dl]p0\n"
)


def are_previews(arrays: Sequence[Candidate]) -> bool:
    """Whether there are only single pictures and lists."""
    return any(one.picture for one in arrays) and _are_minor(arrays)


def _are_minor(arrays: Sequence[Candidate]) -> bool:
    return all(one.long_axes < (3 if one.picture else 2) for one in arrays)


def were_meant(unknown: Sequence[File], arrays: Sequence[Candidate]) -> bool:
    """Whether all that can be read is a list or a preview, beside what seems to be the scan."""
    if not unknown or not _are_minor(arrays):
        return False
    pictures = [one.stack for one in arrays if one.picture]
    size = sum(file.size for file in unknown)
    outweighed = all(one.dtype.itemsize == 1 and math.prod(one.shape) < size for one in pictures)
    return raw.look_headerless(unknown) or (bool(pictures) and outweighed)


def unrecognised(files: Sequence[File]) -> InputError:
    """Where the files seem to be bare pixels, it blames the read option that would mend it."""
    for file in files:
        if _PICKLE.match(file.head):
            return pickled(file.name)
    if not files:
        return InputError("The input holds no files.")
    if len(files) == 1 and not files[0].size:
        return InputError(f"{files[0].name} is empty. Copy or export it again.")
    what = f"{files[0].name} is not" if len(files) == 1 else f"None of the {len(files)} files is"
    if raw.look_headerless(files):
        return InputError(f"{what} in a known format. For files without a header, {raw.HOW}", "raw")
    return InputError(
        f"{what} in a known format, or it is truncated. These are read: NumPy, MATLAB, HDF5 (Data "
        "Exchange, NeXus), Zarr, TIFF, PNG, JPEG, BMP, FITS, EDF, MRC, CSV, NIfTI, NRRD, "
        "MetaImage, DICOM, meshes, safetensors, the exports of Nikon, SkyScan, phoenix and Zeiss "
        "scanners and of RTK, and zip or tar archives of them. If a file has no "
        f"header, end its name in .raw and {raw.HOW}"
    )
