"""The geometry of a detector whose pixels are joined into larger ones."""

from dataclasses import replace

from tomoserve.geometry.beams import Geometry


def binned(geometry: Geometry, down: float, across: float) -> Geometry:
    """`geometry` with pixels so many times as high and as wide."""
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


def binning_factors(geometry: Geometry, binning: int) -> tuple[int, int]:
    """How many rows and columns are joined. A detector with fewer rows gives one."""
    return min(binning, geometry.rows), binning
