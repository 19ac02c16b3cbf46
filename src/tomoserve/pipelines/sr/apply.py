"""Running a network over a volume, slice by slice and tile by tile."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch

from tomoserve.data import Stack
from tomoserve.pipelines.sr.model import Network
from tomoserve.pipelines.sr.resample import REACH, enlarge
from tomoserve.spec.methods.sr.card import TILE, Design


def slice_halo(design: Design) -> int:
    """Coarse slices on each side that an output slice depends on."""
    return -(-(design.slices // 2) // design.scale) + (REACH if design.scale > 1 else 0)


def _tiles(size: int, tile: int, network: Network) -> Iterator[tuple[slice, slice, slice]]:
    """Along one axis: what a tile reads, what it writes, and where that lies in what it read."""
    halo = -(-network.reach // network.stride) * network.stride
    step = size if size <= tile + 2 * halo else tile - tile % network.stride
    for start in range(0, size, step):
        stop, first = min(start + step, size), max(start - halo, 0)
        yield (
            slice(first, min(stop + halo, size)),
            slice(start, stop),
            slice(start - first, stop - first),
        )


@torch.no_grad()
def enhance(
    network: Network,
    design: Design,
    volume: Stack,
    start: int,
    stop: int,
    tile: int = TILE,
    tick: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """The slices `start` to `stop` of the output grid, from a normalised coarse `volume`.

    A tile's halo is the network's whole receptive field, so tiles leave no seams. `tick` is called
    before each tile.
    """
    device, half = str(next(network.parameters()).device), design.slices // 2
    plane = [size * design.scale for size in volume.shape[1:]]
    result = np.empty((stop - start, *plane), np.float32)
    for y, x in itertools.product(*(_tiles(size, tile, network) for size in plane)):
        first, last = (start - half, y[0].start, x[0].start), (stop + half, y[0].stop, x[0].stop)
        block = enlarge(volume, first, last, design.scale, device)
        for index in range(stop - start):
            tick()
            image = network(block[None, index : index + design.slices])[0]
            result[index, y[1], x[1]] = image[y[2], x[2]].cpu().numpy()
    return result
