"""Running a network over a volume, slice by slice and tile by tile."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from tomoserve.data import Stack
from tomoserve.methods.sr.network.card import TILE, Design
from tomoserve.methods.sr.network.model import Network
from tomoserve.methods.sr.resample import REACH, enlarge
from tomoserve.threads import map_threads

# A slice is continued this far, or the network's zero padding would draw a line along its border.
_RIM = 8


def slice_halo(design: Design) -> int:
    """Coarse slices on each side that an output slice depends on."""
    return -(-(design.slices // 2) // design.scale) + (REACH if design.scale > 1 else 0)


class _Span(NamedTuple):
    """A tile along one axis. `kept` is where `written` lies within `read`."""

    read: slice
    written: slice
    kept: slice


def _spans(size: int, tile: int, network: Network) -> Iterator[_Span]:
    halo = -(-network.reach // network.stride) * network.stride
    step = size if size <= tile + 2 * halo else tile - tile % network.stride
    for start in range(0, size, step):
        stop, first = min(start + step, size), max(start - halo, -_RIM)
        read = slice(first, min(stop + halo, size + _RIM))
        yield _Span(read, slice(start, stop), slice(start - first, stop - first))


def enhance(
    network: Network,
    design: Design,
    volume: Stack,
    start: int,
    stop: int,
    *,
    tile: int = TILE,
    at_once: int = 1,
    progress: Callable[[int, int], None] | None = None,
) -> np.ndarray:
    """The slices `start` to `stop` of the output grid, from a normalised coarse `volume`.

    A tile's halo is the network's whole receptive field, so tiles leave no seams. A tile is one
    coarse slice deep, so its arithmetic is the same however a job is cut. `at_once` tiles are
    computed side by side.
    """
    device, half, scale = str(next(network.parameters()).device), design.slices // 2, design.scale
    plane = [size * scale for size in volume.shape[1:]]
    result = np.empty((stop - start, *plane), np.float32)

    @torch.no_grad()
    def fill(place: tuple[Any, ...]) -> None:
        if at_once > 1:
            # A new thread's matrix products would use every core, and so sum in another order.
            torch.init_num_threads()
        (first, last), y, x = place
        corners = (
            (first - half, y.read.start, x.read.start),
            (last + half, y.read.stop, x.read.stop),
        )
        block = enlarge(volume, *corners, scale, device)
        for index in range(last - first):
            image = network(block[None, index : index + design.slices])[0, y.kept, x.kept]
            result[first - start + index, y.written, x.written] = image.cpu().numpy()

    cuts = [start, *range(start - start % scale + scale, stop, scale), stop]
    spans = (_spans(size, tile, network) for size in plane)
    places = list(itertools.product(itertools.pairwise(cuts), *spans))
    for done in range(0, len(places), at_once):
        if progress:
            progress(done, len(places))
        map_threads(fill, places[done : done + at_once])
    return result
