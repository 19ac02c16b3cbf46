"""Views that are moved back by the drift and dithering that their scanner recorded."""

import math

import numpy as np

from tomoserve.data import Stack
from tomoserve.io.stacks import LazyStack


class Shifted(LazyStack):
    """Each view with its content moved by `shifts[view]` rows and columns.

    Flats belong to the detector's pixels, so they are divided out first. Pixels that move in from
    beyond an edge repeat it.
    """

    def __init__(self, name: str, views: Stack, shifts: np.ndarray, flats: Stack | None) -> None:
        super().__init__(name, views.shape, np.float32)
        self._views, self._shifts, self._flats = views, shifts, flats

    def _read(self, ranges: tuple[range, ...]) -> np.ndarray:
        views, rows, columns = ranges
        out = np.empty([len(chosen) for chosen in ranges], np.float32)
        reach = math.ceil(np.abs(self._shifts[views, 0]).max())
        band = slice(max(0, rows[0] - reach), min(self.shape[1], rows[-1] + reach + 1))
        gain: np.ndarray = np.ones(1, np.float32)
        if self._flats is not None:
            flat = self._flats[:, band].mean(axis=0, dtype=np.float32)
            gain = 1 / np.where(flat > 0, flat, np.float32(np.nan))
        for image, view in zip(out, views, strict=True):
            down, right = self._shifts[view]
            values = self._views[view, band] * gain
            values = _between(values, np.array(rows) - band.start - down, 0)
            image[:] = _between(values, np.array(columns) - right, 1)
        return out


def _between(values: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """Linear interpolation along one axis of an image."""
    places = places.clip(0, values.shape[axis] - 1)
    below, above = (values.take(to(places).astype(int), axis) for to in (np.floor, np.ceil))
    return below + (above - below) * np.expand_dims(places % 1, 1 - axis).astype(np.float32)
