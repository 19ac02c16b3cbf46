"""Projections that are stored transposed, mirrored or upside down."""

from dataclasses import dataclass, replace

import numpy as np

from tomoserve.arrays import Array
from tomoserve.geometry.beams import Geometry
from tomoserve.geometry.vectors import VectorBeam, triples, unit


@dataclass(frozen=True)
class Facing:
    """What turns a scan's images so that rows rise along z and columns with u, in this order."""

    transposed: bool = False
    upside_down: bool = False
    mirrored: bool = False

    def __bool__(self) -> bool:
        return self.transposed or self.upside_down or self.mirrored

    def scan(self, stored: Geometry) -> Geometry:
        """The geometry of the turned images."""
        if not (self and isinstance(stored, VectorBeam)):
            return stored
        source, middle, across, up = triples(stored)
        rows, columns = stored.rows, stored.columns
        if self.transposed:
            across, up, rows, columns = up, across, columns, rows
        steps = -across if self.mirrored else across, -up if self.upside_down else up
        vectors = np.hstack([source, middle, *steps])
        return replace(stored, vectors=vectors, rows=rows, columns=columns)

    def turned(self, stored: Array) -> Array:
        """A view of projections `[view, row, column]`."""
        return self._flipped(stored.swapaxes(1, 2) if self.transposed else stored)

    def stored(self, turned: Array) -> Array:
        """The inverse of `turned`."""
        return self._flipped(turned).swapaxes(1, 2) if self.transposed else self._flipped(turned)

    def stored_rows(self, rows: tuple[int, int], stored: Geometry) -> tuple[int, int]:
        """The stored rows that hold a range of turned ones."""
        if self.transposed:
            return 0, stored.rows
        return (stored.rows - rows[1], stored.rows - rows[0]) if self.upside_down else rows

    def _flipped(self, images: Array) -> Array:
        return images[:, :: -1 if self.upside_down else 1, :: -1 if self.mirrored else 1]


def find_facing(geometry: Geometry) -> Facing:
    """What brings most views of `geometry` nearest to upright."""
    if geometry.regular:
        return Facing()
    source, middle, across, up = triples(geometry)
    across, up = unit(across), unit(up)
    if transposed := bool(np.abs(across[:, 2]).mean() > np.abs(up[:, 2]).mean()):
        across, up = up, across
    upside_down = bool(up[:, 2].mean() < 0)
    ahead = unit(middle - source if geometry.divergent else source)
    handedness = (np.cross(up, across) * ahead).sum(axis=1).mean()
    return Facing(transposed, upside_down, bool(handedness < 0) != upside_down)
