"""Telling the previews and photos that lie beside data from pictures that are the data."""

import math
from collections.abc import Callable, Sequence

from tomoserve.io.discovery.candidates import Candidate

# Fewer 8-bit pictures than this are taken for figures where there is anything else.
_STACK = 8


def previews(
    arrays: Sequence[Candidate], is_frames: Callable[[Candidate], bool]
) -> list[Candidate]:
    """The pictures that give way to other arrays. `is_frames` tells flats and darks by name."""
    images = [one for one in arrays if one.long_axes >= 2 and math.prod(one.stack.shape) > 16]
    frames = set(filter(is_frames, images))
    # A word such as `white` may be the sample's, so only a picture that fits it takes its place.
    widths = {one.stack.shape[-1] for one in frames}
    data = [one for one in images if one not in frames]
    data = [one for one in data if _rank(one) or one.stack.shape[-1] in widths] or images
    best = max(map(_rank, data), default=0)
    sizes = {tuple(one.stack.shape[-2:]) for one in data if _rank(one) == best}
    return [
        one
        for one in arrays
        if one.picture
        and _rank(one) < best
        and not (one in frames and (one.fault or tuple(one.stack.shape[-2:]) in sizes))
    ]


def _rank(found: Candidate) -> int:
    """How surely an array is measured data: 16-bit stacks more than 8-bit ones or single images."""
    shape = found.stack.shape
    if not found.picture:
        return 3 if found.long_axes > 2 or found.kind else 1
    if len(shape) < 3 or shape[0] == 1:
        return 0
    return 3 if found.stack.dtype.itemsize > 1 else 2 if shape[0] >= _STACK else 0
