"""An array beside the projections that places the source and the detector in each view."""

import posixpath
from collections.abc import Sequence

import numpy as np

from tomoserve.errors import InputError, LimitError
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.names import names_vectors

_MOST_VIEWS = 200_000


def is_vectors(found: Candidate) -> bool:
    """Whether an array has the name of vectors, and about their shape."""
    shape = tuple(found.stack.shape)
    table = (len(shape) == 2 and any(6 <= size <= 16 for size in shape)) or shape[1:] == (4, 3)
    return table and not found.kind and names_vectors(posixpath.basename(found.name))


def listed_vectors(others: Sequence[Candidate]) -> list[list[float]] | None:
    """Twelve numbers a view, from the first of `others` that is named so."""
    if not (found := next(filter(is_vectors, others), None)):
        return None
    shape = tuple(found.stack.shape)
    if max(shape) > _MOST_VIEWS:
        raise LimitError(f"{found.name} holds more than the limit of {_MOST_VIEWS} views.")
    if len(shape) == 2 and 12 not in shape:
        raise InputError(
            f"{found.name} has shape {shape}, but vectors have twelve numbers for each view: the "
            "source, the detector's middle, the step to the next column and the step to the next "
            "row, each as x, y and z. If it holds something else, rename it."
        )
    with np.errstate(all="ignore"):
        table = np.asarray(found.stack[...], np.float64).reshape(shape[0], -1)
    table = table if table.shape[1] == 12 else table.T
    if len(wrong := np.flatnonzero(~(np.abs(table) <= 1e9).all(axis=1))):
        raise InputError(f"A number of view {wrong[0]} in {found.name} is missing or not finite.")
    return list(table.tolist())
