"""NIfTI-1 and NIfTI-2. Its world is RAS where ours is LPS, and its first index is our last."""

import gzip
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any, get_args

import numpy as np

from tomoserve.data import Scan, Stack, Unit, Volume
from tomoserve.errors import InputError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.metadata.labels import stack_of
from tomoserve.io.metadata.placement import (
    from_affine,
    is_tilted,
    losses,
    pixel_sizes,
    to_affine,
    unevenness_mm,
)
from tomoserve.io.stacks import RawStack, Scaled, blocks
from tomoserve.io.upload.byte_ranges import ByteRange
from tomoserve.io.upload.files import File, Upload
from tomoserve.io.upload.gzipped import inflated, inner_head

_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
_MM = {1: 1e3, 3: 1e-3}
_SCANNER = 1
_HEADER_BYTES = 540


def _version(head: bytes) -> int | None:
    if head[344:348] in (b"n+1\0", b"ni1\0"):
        return 1
    return 2 if head[4:8] in (b"n+2\0", b"ni2\0") else None


def recognises(file: File) -> bool:
    return _version(inner_head(file, _HEADER_BYTES)) is not None


def read(file: File, upload: Upload) -> list[Candidate]:
    import nibabel

    layout: Any = (
        nibabel.Nifti1Header
        if _version(head := inner_head(file, _HEADER_BYTES)) == 1
        else nibabel.Nifti2Header
    )
    header = layout(head[: layout.sizeof_hdr], check=False)
    if not 1 <= header["dim"][0] <= 7:
        raise ValueError("impossible number of axes")
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    upload.limits.check_array(file.name, shape, dtype.itemsize)
    offset, pixels = int(header["vox_offset"]), file
    if header["magic"].item().startswith(b"ni"):
        name = file.name.rpartition("/")[2].replace(".hdr", ".img")
        if (other := upload.follow(file, name, "a NIfTI image file")) in (None, file):
            raise InputError(f"{file.name} is only a header. Send its .img file with it.")
        pixels = other or file
    else:
        offset = max(offset, layout.single_vox_offset)
    source = _source(pixels, offset + math.prod(shape) * dtype.itemsize, upload)
    stack: Stack = RawStack(file.name, source, offset, shape, dtype)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0) and dtype.kind in "iuf":
        stack = Scaled(stack, slope, intercept)
    fields = _place(header, shape[-3] if len(shape) > 2 else 1)
    if (unit := header["intent_name"].item().decode("latin-1")) in get_args(Unit):
        fields["unit"] = unit
    found = Candidate(
        file=file.name,
        stack=stack,
        format="nifti",
        kind="volume" if "unit" in fields else None,
        likely="volume",
        as_volume=fields,
        as_scan=pixel_sizes(fields, len(shape)),
    )
    return [found]


def _source(file: File, size: int, upload: Upload) -> ByteRange:
    if not (file.head.startswith(b"\x1f\x8b") and (file.suffix == ".gz" or recognises(file))):
        return file.source()
    upload.limits.check_bytes(file.name, size)
    return inflated(file, 0, size)


def _place(header: Any, slices: int) -> dict[str, Any]:
    code = int(header["xyzt_units"]) & 7
    scale = np.diag([*[_MM.get(code, 1.0)] * 3, 1.0])
    with np.errstate(all="ignore"):
        if header["sform_code"] > 0 or header["qform_code"] > 0:
            header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
            header["pixdim"][1:4] = np.where(header["pixdim"][1:4], abs(header["pixdim"][1:4]), 1)
            affine = header.get_sform() if header["sform_code"] > 0 else header.get_qform()
            return from_affine(_FLIP @ scale @ _tidy(affine), slices)
        sizes = _tidy(np.where(header["pixdim"][1:4], abs(header["pixdim"][1:4]), 1))
        fields = from_affine(scale @ np.diag([*sizes, 1.0]), slices)
    # Sizes of 1 with neither a unit nor a place are what a writer puts when it knows nothing.
    stated = fields and (code or (sizes != 1).any())
    return {"spacing_mm": fields["spacing_mm"]} if stated else {}


def _tidy(values: np.ndarray) -> np.ndarray:
    """The decimals that were rounded to float32: 0.2, not 0.20000000298."""
    return np.asarray(values, np.float32).astype(str).astype(np.float64)


def write(data: Scan | Volume, path: Path) -> list[str]:
    import nibabel

    stack = stack_of(data)
    if stack.dtype in (np.float16, np.bool_):
        stack = Scaled(stack)
    layout: Any = nibabel.Nifti1Header if max(stack.shape) < 1 << 15 else nibabel.Nifti2Header
    header = layout(endianness="<")
    header.set_data_dtype(np.dtype(stack.dtype).newbyteorder("<"))
    header.set_data_shape(stack.shape[::-1])
    header["vox_offset"] = layout.single_vox_offset
    warnings = _describe(header, data) if isinstance(data, Volume) else losses(data, "NIfTI")
    with ExitStack() as files:
        handle: Any = files.enter_context(path.open("wb"))
        if path.suffix.lower() == ".gz":
            # Noisy floats hardly shrink, so the quickest level. No date, so that it repeats.
            handle = files.enter_context(gzip.GzipFile("", "wb", 1, handle, mtime=0))
        handle.write(header.binaryblock + bytes(4))
        for _, block in blocks(stack):
            handle.write(block.data.cast("B"))
    return warnings


def _describe(header: Any, volume: Volume) -> list[str]:
    header["intent_name"] = volume.unit or ""
    if volume.spacing_mm is None and volume.placement is None:
        return []
    affine, warnings = _FLIP @ to_affine(volume), []
    header.set_xyzt_units("mm")
    header.set_sform(affine, _SCANNER)
    header.set_qform(affine, 0 if is_tilted(volume) else _SCANNER)
    if is_tilted(volume):
        warnings.append(
            "NIfTI can hold the gantry tilt only as a shear in its sform, which many programs "
            "ignore or refuse. To be safe, write .zip (DICOM)."
        )
    if worst := unevenness_mm(volume):
        warnings.append(
            f"NIfTI cannot hold uneven slice spacing: slices are up to {worst:.3g} mm from their "
            "true place. To keep it, write .h5 or .zip (DICOM)."
        )
    return warnings
