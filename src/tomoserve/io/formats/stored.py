"""Our own format for a result: a folder with `array.npy`, and its labels in `tomoserve.json`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomoserve.atomic import replacing
from tomoserve.data import Scan, Stack, Volume
from tomoserve.errors import InputError
from tomoserve.io.errors import reading
from tomoserve.io.formats import npy
from tomoserve.io.limits import ReadLimits
from tomoserve.io.metadata import labels
from tomoserve.io.upload.files import File, check_link

ARRAY = "array.npy"
_LABELS = "tomoserve.json"
_HEADERS = "headers.json"


def is_stored(folder: Path) -> bool:
    """Whether `folder` holds a complete result."""
    return (folder / _LABELS).is_file() and (folder / ARRAY).is_file()


def save(data: Scan | Volume, folder: Path | str) -> None:
    """Store `data`. The labels are written last, and mark the folder as complete."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    stacks: dict[str, Stack | None] = {ARRAY: labels.stack_of(data)}
    if isinstance(data, Scan):
        stacks |= {"flats.npy": data.flats, "darks.npy": data.darks}
    extras = [name for name, stack in stacks.items() if stack is not None and name != ARRAY]
    for name, stack in stacks.items():
        if stack is not None and not _is_file(stack, folder / name):
            with replacing(folder / name) as scratch:
                npy.write_stack(stack, scratch)
    if isinstance(data, Volume) and len(data.headers):
        from tomoserve.io import dicom

        with replacing(folder / _HEADERS) as scratch:
            dicom.dump_headers(data.headers, scratch)
        extras.append(_HEADERS)
    with replacing(folder / _LABELS) as scratch:
        scratch.write_text(json.dumps({**labels.dump(data), "notes": data.notes, "files": extras}))


def _is_file(stack: Stack, path: Path) -> bool:
    """Whether `stack` is exactly the array in `path`. A mapped one is flushed."""
    mapped = isinstance(stack, np.memmap)
    origin = getattr(stack, "filename", None) or getattr(getattr(stack, "source", 0), "path", None)
    if origin is None or not path.is_file() or Path(origin).resolve() != path.resolve():
        return False
    if isinstance(stack, np.memmap):
        stack.flush()
    there = npy.open_stack(File.on_disk(path), ReadLimits(max_bytes=1 << 62))
    whole = not mapped or np.asarray(stack).flags.c_contiguous
    return whole and (there.shape, there.dtype) == (tuple(stack.shape), stack.dtype)


def load(folder: Path | str, limits: ReadLimits | None = None) -> Scan | Volume:
    """The stored result, with its arrays unread."""
    folder, limits = Path(folder), limits or ReadLimits(max_bytes=1 << 62)
    if not is_stored(folder):
        raise InputError("The stored result is missing or incomplete. Run its job again.")

    def stack(name: str) -> Stack:
        opened = npy.open_stack(File.on_disk(folder / name), limits)
        if len(opened.shape) not in (3, 4) or opened.dtype.kind not in "iuf" or 0 in opened.shape:
            raise ValueError("not an array of images")
        return opened

    with reading("The stored result"):
        for name in (_LABELS, _HEADERS, ARRAY, "flats.npy", "darks.npy"):
            check_link(folder / name, name, limits)
        limits.check_decoded(_LABELS, 16 * (folder / _LABELS).stat().st_size)
        record = json.loads((folder / _LABELS).read_bytes())
        found = labels.label(record, "The stored result", stack(ARRAY), "stored")
        notes = tuple(map(str, record["notes"]))
        if found.kind == "scan":
            fields: dict[str, Any] = {
                n: stack(f"{n}.npy") for n in ("flats", "darks") if f"{n}.npy" in record["files"]
            }
            return Scan(
                projections=found.stack, format="stored", notes=notes, **found.as_scan, **fields
            )
        volume = Volume(voxels=found.stack, format="stored", notes=notes, **found.as_volume)
        if _HEADERS in record["files"]:
            from tomoserve.io import dicom

            return replace(volume, headers=dicom.load_headers(folder / _HEADERS))
        return volume
