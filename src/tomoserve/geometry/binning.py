"""The geometry of a detector whose pixels are joined into larger ones."""

from dataclasses import replace

import numpy as np

from tomoserve.geometry.beams import Geometry
from tomoserve.geometry.vectors import VectorBeam, triples, unit


def binned(geometry: Geometry, down: float, across: float) -> Geometry:
    """`geometry` with pixels so many times as high and as wide."""
    if isinstance(geometry, VectorBeam):
        return _binned_vectors(geometry, down, across)
    changes = {
        "columns": int(geometry.columns / across + 1e-6),
        "pixel_mm": geometry.pixel_mm * across,
        "axis_column": (geometry.axis_column + 0.5) / across - 0.5,
        "rows": int(geometry.rows / down + 1e-6),
        "row_mm": geometry.row_mm * down,
    }
    if not geometry.independent_slices:
        changes["centre_row"] = (geometry.source_row + 0.5) / down - 0.5
    return replace(geometry, **changes)  # type: ignore[arg-type]


def _binned_vectors(scan: VectorBeam, down: float, across: float) -> VectorBeam:
    """The pixels that are left over lie at the end, so the middle moves."""
    rows, columns = int(scan.rows / down + 1e-6), int(scan.columns / across + 1e-6)
    source, middle, right, up = triples(scan)
    shift = (columns * across - scan.columns) / 2
    if scan.curved:
        ray, angle = (middle - source) * (1, 1, 0), shift * scan.pixel_mm
        radius = np.linalg.norm(ray, axis=1, keepdims=True)
        cos, sin = np.cos(angle / radius), np.sin(angle / radius)
        middle = middle + (cos - 1) * ray + sin * radius * unit(right)
        right = cos * right - sin * scan.pixel_mm * unit(ray)
    else:
        middle = middle + shift * right
    if not scan.independent_slices:
        middle = middle + (rows * down - scan.rows) / 2 * up
    vectors = np.hstack([source, middle, across * right, down * up])
    return replace(scan, vectors=vectors, rows=rows, columns=columns)


def binning_factors(geometry: Geometry, binning: int) -> tuple[int, int]:
    """How many rows and columns are joined. A detector with fewer rows gives one."""
    return min(binning, geometry.rows), binning
