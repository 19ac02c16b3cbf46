"""The further results that show what `mar` changed: the metal's mask, and the correction."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tomoserve import io
from tomoserve.data import Inputs, Volume
from tomoserve.io.stacks import LazyStack, as_slice
from tomoserve.runtime.contract import Context
from tomoserve.runtime.identity import label
from tomoserve.spec.job import Job

ARTEFACTS = {name: name for name in ("metal", "correction")}
Slices = Callable[[int], np.ndarray | None]
"""Gives a slice by its number, or None for one of zeros."""


class Computed(LazyStack):
    """A volume whose slices are made as they are read."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, slices: Slices) -> None:
        super().__init__("The result", shape, dtype)
        self._slices = slices

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        block = np.zeros([len(chosen) for chosen in ranges], self.dtype)
        for target, index in zip(block, ranges[0], strict=True):
            if (image := self._slices(index)) is not None:
                target[:] = image[*map(as_slice, ranges[1:])]
        return block


def save(
    result: Volume, metal: Slices, correction: Slices, job: Job, inputs: Inputs, context: Context
) -> None:
    """Store the `ARTEFACTS`, on the grid and in the place of `result`."""
    kinds = {
        "metal": (metal, np.uint8, None, "Metal mask"),
        "correction": (correction, np.float32, result.unit, "Metal artefact correction"),
    }
    for done, (name, (slices, dtype, unit, description)) in enumerate(kinds.items()):
        context.monitor.progress("storing the changes", done, len(kinds))
        voxels = Computed(result.shape, dtype, slices)
        volume = replace(result, voxels=voxels, unit=unit, padding=None, description=description)
        # A stated description and number belong to the result's series alone.
        output = job.output.model_copy(update={"series_description": None, "series_number": None})
        filed = label(volume, job.model_copy(update={"output": output}), inputs)
        io.stored.save(filed, context.folder / name)
