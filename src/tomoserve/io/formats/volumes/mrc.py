"""MRC, as electron and soft X-ray microscopes write it: a tilt series, a volume, or one image."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.formats.numbered import read_numbered
from tomoserve.io.limits import ReadLimits
from tomoserve.io.metadata.placement import pixel_sizes
from tomoserve.io.metadata.units import millimetres
from tomoserve.io.stacks import Arranged, RawStack
from tomoserve.io.upload.files import File, Upload

_HEADER_BYTES = 1024
_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".rec", ".map")
_IMOD_STAMP, _IMOD_SIGNED = 1146047817, 1
_VOLUME_STACK = 401


def recognises(file: File) -> bool:
    """Files from before 2000, and some microscopes' still, lack the mark."""
    if len(file.head) < _HEADER_BYTES:
        return False
    if file.head[208:212] not in (b"MAP ", b"MAP\0") and file.suffix not in _SUFFIXES:
        return False
    header = _header(file)
    return sorted(_axes(header)) == [1, 2, 3] and 0 <= header["mode"] <= 101 and header["nx"] > 0


def _header(file: File) -> Any:
    """Its byte order is told from the axes' numbers, since the machine stamp is often wrong."""
    from mrcfile.dtypes import HEADER_DTYPE

    return np.frombuffer(file.head, HEADER_DTYPE.newbyteorder(_order(file)), 1)[0]


def _order(file: File) -> Any:
    return ">" if file.head[67] and not file.head[64] else "<"


def _axes(header: Any) -> list[int]:
    """Which of x, y and z, counted from 1, run along the sections, rows and columns."""
    return [int(header[name]) for name in ("maps", "mapr", "mapc")]


def read_all(files: Sequence[File], upload: Upload) -> list[Candidate]:
    return read_numbered(files, upload.limits, partial(_read_file, limits=upload.limits))


def _read_file(file: File, limits: ReadLimits) -> Candidate:
    header = _header(file)
    dtype, shape = _dtype(file, header), [int(header[name]) for name in ("nz", "ny", "nx")]
    if header["ispg"] >= _VOLUME_STACK and shape[0] > header["mz"] > 0:
        shape[:1] = shape[0] // int(header["mz"]), int(header["mz"])
    limits.check_array(file.name, shape, dtype.itemsize)
    offset = _HEADER_BYTES + max(0, int(header["nsymbt"]))
    stack: Stack = RawStack(file.name, file.source(), offset, shape, dtype)
    axes = [*range(len(shape) - 3), *(len(shape) - 3 + _axes(header).index(n) for n in (3, 2, 1))]
    axes = axes[1:] if shape[axes[0]] == 1 else axes
    if axes != list(range(len(shape))):
        stack = Arranged(stack, axes)
    fields = _spacing(header)
    return Candidate(
        file=file.name,
        stack=stack,
        format="mrc",
        likely="volume" if header["ispg"] > 0 and len(axes) > 2 else None,
        as_volume=fields,
        as_scan=pixel_sizes(fields, len(axes)),
    )


def _dtype(file: File, header: Any) -> np.dtype[Any]:
    from mrcfile.utils import dtype_from_mode

    if (mode := int(header["mode"])) not in (0, 1, 2, 6, 12):
        raise InputError(
            f"{file.name} is in MRC mode {mode}, with complex, coloured or 4-bit pixels. Save it "
            "with one real number a pixel."
        )
    stamp, flags = np.frombuffer(file.head, _order(file) + "i4", 2, 152)
    # Bytes are signed by the standard, but IMOD long wrote them unsigned.
    if mode == 0 and (not flags & _IMOD_SIGNED if stamp == _IMOD_STAMP else header["dmax"] > 127):
        return np.dtype(np.uint8)
    return np.dtype(dtype_from_mode(mode)).newbyteorder(_order(file))


def _spacing(header: Any) -> dict[str, Any]:
    """The cell is in ångströms. A writer that knows no size puts 0 or 1 a pixel."""
    z, y, x = (float(header["cella"][axis]) / max(1, int(header[f"m{axis}"])) for axis in "zyx")
    sizes = [millimetres(float(f"{size:.6g}") / 10, "nm") for size in (z or x, y, x)]
    return {"spacing_mm": tuple(sizes)} if all(sizes) and not math.isclose(x, 1) else {}
