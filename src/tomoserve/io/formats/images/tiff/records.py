"""What tomoserve records in a TIFF file's description."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve.data import Scan, Stack, Volume
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.metadata import labels
from tomoserve.io.stacks import Arranged, Scaled

LABELS = "tomoserve"
# For 16 bits and for folders. Earlier versions would take `LABELS` for all there is to know.
IMAGES = "tomoserve_images"
TOP = 65535.0
# The labels that are true only of all files together, as they are when nothing is known.
_OF_THE_STACK: dict[str, Any] = {"geometry": {}, "guessed": [], "placement": None}


def dump(
    data: Scan | Volume, span: tuple[float, float] | None, files: int | None = None
) -> dict[str, Any]:
    """`span` is what 0 and 65535 stand for. In a folder, the first file counts the `files`.

    The others have 0 there, and no list that is as long as the stack.
    """
    known = labels.dump(data)
    if files == 0:
        known |= {name: empty for name, empty in _OF_THE_STACK.items() if name in known}
    return {IMAGES: {**known, "range": span, "files": files}}


def restored(stack: Stack, span: tuple[float, float] | None) -> Stack:
    """The values that 16-bit ones stand for."""
    low, high = map(float, span or (0, TOP))
    if not np.isfinite([low, high]).all():
        raise ValueError("unusable range")
    return stack if (low, high) == (0, TOP) else Scaled(stack, (high - low) / TOP, low)


def labelled(found: Candidate, record: Mapping[str, Any]) -> Candidate:
    """A file or a series with the labels in the `record` of its first file."""
    stack, files = found.stack, record["files"]
    if len(stack.shape) == 2:
        stack = Arranged(stack, (None, 0, 1))
    notes = found.notes
    if files is not None and files != stack.shape[0]:
        record = {**record, **_OF_THE_STACK}
        if files:
            notes += (f"{found.name} has {stack.shape[0]} of the {files} files that were written.",)
    known = labels.unless_bare(labels.label(record, found.file, stack, "tiff"))
    return replace(known, notes=notes)
