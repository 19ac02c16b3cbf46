"""HDF5 virtual datasets, put together from their sources.

The library would open each source by its name, anywhere on the host. So it is asked only which
part of a source goes where, and the values are copied here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tomoserve.data import Stack
from tomoserve.errors import InputError
from tomoserve.io.errors import truncated
from tomoserve.io.formats.hdf5.access import staying_open
from tomoserve.io.stacks import BLOCK_BYTES, LazyStack

_UNLIMITED = (1 << 64) - 1
# A stretch of a source is read whole where at least one of this many values in it is wanted.
_SPARSEST = 4


@dataclass(frozen=True)
class _Blocks:
    """`size` indices along one axis, in runs of `block` that start `stride` apart."""

    start: int
    stride: int
    block: int
    size: int
    unlimited: bool = False

    def at(self, places: Any) -> Any:
        """The indices at these places in the selection."""
        return self.start + places // self.block * self.stride + places % self.block

    def below(self, indices: Any) -> Any:
        """How many selected indices are less than each of `indices`."""
        runs, rest = np.divmod(np.maximum(indices - self.start, 0), self.stride)
        return np.minimum(runs * self.block + np.minimum(rest, self.block), self.size)


class _Runs:
    """Indices along one axis, in runs of any length. Its methods are those of `_Blocks`."""

    unlimited = False

    def __init__(self, firsts: np.ndarray, lasts: np.ndarray) -> None:
        order = np.argsort(firsts)
        firsts, stops = firsts[order], np.maximum.accumulate(lasts[order]) + 1
        firsts[1:] = np.maximum(firsts[1:], stops[:-1])
        self._firsts, self._lengths = firsts[stops > firsts], (stops - firsts)[stops > firsts]
        self._before = np.cumsum(self._lengths) - self._lengths
        self.size = int(self._lengths.sum())

    def at(self, places: Any) -> Any:
        run = np.searchsorted(self._before, places, "right") - 1
        return self._firsts[run] + places - self._before[run]

    def below(self, indices: Any) -> Any:
        run = np.maximum(np.searchsorted(self._firsts, indices, "right") - 1, 0)
        return self._before[run] + np.clip(indices - self._firsts[run], 0, self._lengths[run])


Selection = list[_Blocks | _Runs]


def _selection(name: str, space: Any, shape: Sequence[int], grown: int | None = None) -> Selection:
    """What `space` selects on each axis. An unlimited one has `grown` values, or fills `shape`."""
    from h5py import h5s

    if space.get_select_type() == h5s.SEL_ALL:
        return [_Blocks(0, 1, 1, size) for size in shape]
    if not space.is_regular_hyperslab():
        corners = space.get_select_hyper_blocklist().astype(np.int64)
        runs: Selection = [_Runs(*corners[:, :, axis].T) for axis in range(corners.shape[2])]
        if _count(runs) != space.get_select_npoints():
            raise InputError(
                f"{name} is a virtual dataset with a part that is not rectangular. Save the data "
                "in one file."
            )
        return runs
    slabs = list(zip(*space.get_regular_hyperslab(), strict=True))
    across = math.prod(
        count * block for *_, count, block in slabs if _UNLIMITED not in (count, block)
    )
    axes: Selection = []
    for (start, stride, count, block), extent in zip(slabs, shape, strict=True):
        stride, run = (1, 1) if count == 1 else (stride, block)
        size = count * block
        if unlimited := _UNLIMITED in (count, block):
            fitting = int(_Blocks(start, stride, run, extent).below(extent))
            size = fitting if grown is None else grown // across
        axes.append(_Blocks(start, stride, run, size, unlimited))
    return axes


def _count(selection: Selection) -> int:
    return math.prod(axis.size for axis in selection)


class Part:
    """The values `taken` from a source fill the places `filled`, both in C order."""

    def __init__(self, name: str, source: Stack, source_space: Any, virtual_space: Any) -> None:
        self.name, self.source = name, source
        self.taken = _selection(name, source_space, source.shape)
        self.filled = _selection(name, virtual_space, virtual_space.shape, _count(self.taken))

    def read(self, places: list[np.ndarray]) -> np.ndarray:
        """The values at the outer product of these places along each axis of `filled`."""
        if _count(self.taken) != _count(self.filled):
            raise InputError(
                f"{self.name} is a virtual dataset, and does not expect a source of shape "
                f"{self.source.shape}. The scan was cut short, or that file is of another scan."
            )
        shape = [len(along) for along in places]
        filled, taken = ([axis.size for axis in axes] for axes in (self.filled, self.taken))
        if [size for size in filled if size > 1] == [size for size in taken if size > 1]:
            long = (along for along, size in zip(places, filled, strict=True) if size > 1)
            wanted = [
                axis.at(next(long) if axis.size > 1 else np.zeros(1, int)) for axis in self.taken
            ]
            return _outer(self.source, wanted).reshape(shape)
        # The source is reshaped, so each value is located on its own.
        out = np.empty(math.prod(shape), self.source.dtype)
        for first in range(0, out.size, step := BLOCK_BYTES // 64):
            chosen = np.unravel_index(np.arange(first, min(first + step, out.size)), shape)
            flat = np.ravel_multi_index(
                [a[at] for a, at in zip(places, chosen, strict=True)], filled
            )
            there = zip(self.taken, np.unravel_index(flat, taken), strict=True)
            points = np.array([axis.at(at) for axis, at in there])
            out[first : first + step] = _scattered(self.source, points)
        return out.reshape(shape)


class Virtual(LazyStack):
    """Where parts overlap the last one counts, and where there is none the value is `fill`."""

    def __init__(
        self, name: str, shape: Sequence[int], dtype: Any, fill: Any, parts: Sequence[Part]
    ) -> None:
        self._parts, self._fill = [part for part in parts if _count(part.filled)], fill
        ends = [[(a.at(0), a.at(a.size - 1) + 1) for a in part.filled] for part in self._parts]
        bounds = np.array(ends, np.int64).reshape(len(ends), len(shape), 2)
        self._starts, self._stops = bounds[..., 0], bounds[..., 1]
        # An unlimited axis ends with its last source, whatever length was stored.
        grown = {at for part in parts for at, axis in enumerate(part.filled) if axis.unlimited}
        reached = self._stops.max(0, initial=0)
        shape = [reached[at] if at in grown else size for at, size in enumerate(shape)]
        super().__init__(name, shape, dtype)

    @staying_open()
    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        out = np.full([len(chosen) for chosen in ranges], self._fill, self.dtype)
        firsts, lasts = ([chosen[end] for chosen in ranges] for end in (0, -1))
        for number in np.flatnonzero(((self._starts <= lasts) & (self._stops > firsts)).all(1)):
            part = self._parts[number]
            found = [_common(*pair) for pair in zip(part.filled, ranges, strict=True)]
            if all(len(places) for places, _ in found):
                values = _converted(part.read([places for places, _ in found]), self.dtype)
                out[_index([at for _, at in found])] = values
        return out


def _common(axis: _Blocks | _Runs, chosen: range) -> tuple[np.ndarray, np.ndarray]:
    """The indices that are in both, as their places in `axis` and in `chosen`."""
    first, stop = axis.below(chosen[0]), axis.below(chosen[-1] + 1)
    if stop - first > len(chosen):
        indices = np.arange(chosen.start, chosen.stop, chosen.step)
        at = np.flatnonzero(axis.below(indices + 1) > (places := axis.below(indices)))
        return places[at], at
    places = np.arange(first, stop)
    at, rest = np.divmod(axis.at(places) - chosen[0], chosen.step)
    return places[rest == 0], at[rest == 0]


def _as_slice(indices: np.ndarray) -> slice | None:
    steps = np.diff(indices)
    if (steps != steps[:1]).any():
        return None
    return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0]) if len(steps) else 1)


def _index(axes: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """What selects the outer product of rising indices from an array."""
    slices = tuple(map(_as_slice, axes))
    return slices if all(slices) else np.ix_(*axes)


def _box(source: Stack, box: Sequence[slice]) -> np.ndarray:
    if any(cut.stop > size for cut, size in zip(box, source.shape, strict=True)):
        raise truncated(getattr(source, "name", "A virtual dataset's source"))
    return np.asarray(source[tuple(box)])


def _outer(source: Stack, axes: list[np.ndarray]) -> np.ndarray:
    """The values at the outer product of rising indices."""
    box, within = [], []
    for axis, indices in enumerate(axes):
        if cut := _as_slice(indices):
            box.append(cut)
            within.append(np.arange(len(indices)))
        elif indices[-1] - indices[0] < _SPARSEST * len(indices):
            box.append(slice(int(indices[0]), int(indices[-1]) + 1))
            within.append(indices - indices[0])
        else:
            halves = (
                [*axes[:axis], half, *axes[axis + 1 :]] for half in np.array_split(indices, 2)
            )
            return np.concatenate([_outer(source, half) for half in halves], axis)
    return np.asarray(_box(source, box)[_index(within)])


def _scattered(source: Stack, points: np.ndarray) -> np.ndarray:
    """The values at `points`, which are `[axis, point]` in C order."""
    firsts, stops = points.min(1), points.max(1) + 1
    if math.prod((stops - firsts).tolist()) > BLOCK_BYTES // 8:
        return np.concatenate([_scattered(source, half) for half in np.array_split(points, 2, 1)])
    box = [slice(int(first), int(stop)) for first, stop in zip(firsts, stops, strict=True)]
    return np.asarray(_box(source, box)[tuple(points - firsts[:, None])])


def _converted(values: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    """HDF5 clips what an integer type cannot hold, where NumPy would wrap it round."""
    if dtype.kind not in "iu" or np.can_cast(values.dtype, dtype):
        return values
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    out = values.astype(dtype)
    out[values <= low], out[values >= high] = low, high
    return out
