"""Writing TIFF: one file of many pages or a folder of slices, as they are or in 16 bits."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.data import Scan, Stack, Volume
from tomoserve.io.formats.images.tiff import records
from tomoserve.io.metadata import labels
from tomoserve.io.metadata.placement import losses
from tomoserve.io.stacks import Arranged, Converted, blocks
from tomoserve.io.upload.files import File

# Classic TIFF counts in 32 bits, and its headers need some of that.
_BIG_BYTES = (1 << 32) - (1 << 26)

Range = tuple[float, float]


def write(data: Scan | Volume, path: Path) -> list[str]:
    """One page a slice."""
    stack = labels.stack_of(data)
    _save(path, _frames(stack), stack.shape, stack.dtype, data, {records.LABELS: labels.dump(data)})
    return _losses(data)


def write_16_bit(data: Scan | Volume, path: Path) -> list[str]:
    data, stack, span, warnings = _quantised(data)
    _save(path, _frames(stack), stack.shape, stack.dtype, data, records.dump(data, span), span)
    return warnings + _losses(data)


def write_folder(data: Scan | Volume, path: Path) -> list[str]:
    """One file a slice, and for a 4D volume one folder a phase."""
    _save_slices(path, labels.stack_of(data), data, None)
    return _losses(data)


def write_16_bit_folder(data: Scan | Volume, path: Path) -> list[str]:
    data, stack, span, warnings = _quantised(data)
    _save_slices(path, stack, data, span)
    return warnings + _losses(data)


def _losses(data: Scan | Volume) -> list[str]:
    return losses(replace(data, geometry={}) if isinstance(data, Scan) else data, "TIFF")


def _frames(stack: Stack) -> Iterable[bytes]:
    return (frame.tobytes() for _, block in blocks(stack) for frame in block)


def _quantised(data: Scan | Volume) -> tuple[Scan | Volume, Stack, Range, list[str]]:
    """The data as it will read back, its 16-bit values, and what 0 and 65535 stand for."""
    stack = labels.stack_of(data)
    low, high, whole, undefined = math.inf, -math.inf, True, 0
    for _, block in blocks(stack):
        finite = block if (kept := np.isfinite(block)).all() else block[kept]
        undefined += block.size - finite.size
        if finite.size:
            low, high = min(low, float(finite.min())), max(high, float(finite.max()))
            whole = whole and (block.dtype.kind != "f" or bool((np.rint(finite) == finite).all()))
    # Whole numbers that fit, such as counts and most HU, lose nothing.
    if whole and low >= 0 and high <= records.TOP:
        low, high = 0.0, records.TOP
    elif high == low or (whole and high - low <= records.TOP):
        high = low + max(records.TOP, 1e-9 * abs(low))

    def levels(values: np.ndarray) -> np.ndarray:
        scaled = (np.asarray(values, np.float64) - low) * (records.TOP / (high - low))
        return np.rint(np.nan_to_num(scaled).clip(0, records.TOP))

    if isinstance(data, Volume) and data.padding is not None:
        padding = records.restored(levels(np.array([data.padding])), (low, high))[:1]
        data = replace(data, padding=float(padding[0]) if low <= data.padding <= high else None)
    lost = (
        f"16 bits cannot hold NaN or infinity: {undefined} such values became {low:g} or {high:g}."
    )
    return data, Converted(stack, np.uint16, levels), (low, high), [lost] * bool(undefined)


def _save_slices(folder: Path, stack: Stack, data: Scan | Volume, span: Range | None) -> None:
    folder.mkdir()
    if len(stack.shape) == 4 and isinstance(data, Volume):
        for phase in range(stack.shape[0]):
            one = Arranged(stack, (1, 2, 3), {0: phase})
            _save_slices(folder / f"phase_{phase:02}", one, replace(data, phases=()), span)
        return
    count, word = stack.shape[0], "view" if isinstance(data, Scan) else "slice"
    first, others = records.dump(data, span, count), records.dump(data, span, 0)
    for number, frame in enumerate(_frames(stack)):
        path = folder / f"{word}_{number:0{max(4, len(str(count - 1)))}}.tif"
        _save(path, [frame], stack.shape[1:], stack.dtype, data, others if number else first, span)


def _save(
    path: Path,
    frames: Iterable[bytes],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    data: Scan | Volume,
    metadata: dict[str, Any],
    span: Range | None = None,
) -> None:
    """One file, described both for tifffile and for ImageJ."""
    import tifffile

    shape, dtype = tuple(map(int, shape)), np.dtype(dtype).newbyteorder("<")
    imagej: dict[str, Any] = {"ImageJ": "1.11a"}
    options: dict[str, Any] = {}
    if len(shape) > 2:
        imagej |= {"images": math.prod(shape[:-2]), "slices": shape[-3]}
    if len(shape) == 4:
        imagej |= {"frames": shape[0], "hyperstack": "true"}
    if isinstance(data, Volume) and data.spacing_mm:
        imagej |= {"unit": "mm", "spacing": float(data.spacing_mm[0])}
        options = {"resolution": (1 / data.spacing_mm[2], 1 / data.spacing_mm[1])}
    if span:  # ImageJ's straight-line calibration, with which it shows the true values
        unit = (isinstance(data, Volume) and data.unit) or "Gray Value"
        imagej |= {"cf": 0, "c0": span[0], "c1": (span[1] - span[0]) / records.TOP, "vunit": unit}
    tifffile.imwrite(
        path,
        iter(frames),
        shape=shape,
        dtype=dtype,
        byteorder="<",
        bigtiff=math.prod(shape) * dtype.itemsize > _BIG_BYTES,
        photometric="minisblack",
        rowsperstrip=shape[-2],
        resolutionunit="none",
        description="".join(f"{name}={value}\n" for name, value in imagej.items()),
        metadata=dict(metadata),
        **options,
    )


def wrote(folder: Path, file: Path) -> bool:
    """Whether `file` is one of the slices that were written into `folder`."""
    named = re.fullmatch(r"(phase_\d+/)?(slice|view)_\d+\.tif", file.relative_to(folder).as_posix())
    return bool(named) and records.IMAGES.encode() in File.on_disk(file).head
