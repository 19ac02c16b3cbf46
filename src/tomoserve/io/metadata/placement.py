"""A volume's place in the patient as one matrix, which is all that most formats can hold."""

from typing import Any

import numpy as np

from tomoserve.data import Placement, Scan, Volume

# DICOM positions are often rounded to 0.01 mm.
_POSITION_MM = 0.02


def to_affine(volume: Volume) -> np.ndarray:
    """The 4 x 4 matrix from (x, y, slice) indices to LPS millimetres.

    A tilt becomes a shear. Uneven slices are spread evenly between the first and the last. A
    volume without a place is centred on the origin.
    """
    spacing = np.array(volume.spacing_mm or (1.0, 1.0, 1.0))[::-1]
    affine = np.diag([*spacing, 1.0])
    if (placed := volume.placement) is None:
        affine[:3, 3] = -spacing * (np.array(volume.shape[:-4:-1]) - 1) / 2
        return affine
    x, y, positions = placed.x_direction, placed.y_direction, np.asarray(placed.positions_mm)
    affine[:3, :3] = np.transpose([x, y, np.cross(x, y)]) * spacing
    if (positions[-1] != positions[0]).any():
        affine[:3, 2] = (positions[-1] - positions[0]) / (len(positions) - 1)
    affine[:3, 3] = positions[0]
    return affine


def from_affine(affine: np.ndarray, slices: int) -> dict[str, Any]:
    """The `spacing_mm` and `placement` of a volume; nothing where the matrix is unusable."""
    if not np.isfinite(affine).all() or np.abs(affine).max() > 1e9:
        return {}
    x, y, step, origin = np.asarray(affine, np.float64)[:3].T
    width, height = float(np.linalg.norm(x)), float(np.linalg.norm(y))
    if min(width, height, area := float(np.linalg.norm(np.cross(x, y)))) < 1e-18:
        return {}
    if (gap := float(abs(np.cross(x, y) @ step) / area)) < 1e-9:
        return {}
    placement = Placement(
        positions_mm=origin + np.arange(slices)[:, None] * step,
        x_direction=tuple((x / width + 0.0).tolist()),
        y_direction=tuple((y / height + 0.0).tolist()),
    )
    return {"spacing_mm": (gap, height, width), "placement": placement}


def pixel_sizes(volume: dict[str, Any], axes: int) -> dict[str, Any]:
    """The fields of a `Scan` whose projections are kept in an image format, as RTK does."""
    _, height, width = volume.get("spacing_mm") or (1, 1, 1)
    if (height, width) == (1, 1):
        return {}
    return {"geometry": {"pixel_mm": width} | ({"row_mm": height} if axes > 2 else {})}


def is_tilted(volume: Volume) -> bool:
    """Whether the slices are not stacked along their normal."""
    if (placed := volume.placement) is None:
        return False
    travel = np.subtract(placed.positions_mm[-1], placed.positions_mm[0])
    aside = np.hypot(travel @ placed.x_direction, travel @ placed.y_direction)
    return bool(aside > max(_POSITION_MM, 1e-3 * np.linalg.norm(travel)))


def unevenness_mm(volume: Volume) -> float:
    """How far a slice lies from where even steps would put it; 0 within rounding."""
    if volume.placement is None:
        return 0.0
    positions = np.asarray(volume.placement.positions_mm)
    even = np.linspace(positions[0], positions[-1], len(positions))
    worst = float(np.linalg.norm(positions - even, axis=1).max())
    return worst if worst > _POSITION_MM else 0.0


def losses(data: Scan | Volume, format: str) -> list[str]:
    """Warnings for writing `data` to a format that holds one evenly spaced, untilted array."""
    if isinstance(data, Scan):
        lost = ["geometry"] * bool(data.geometry)
        lost += [name for name in ("flats", "darks") if getattr(data, name) is not None]
        mend = ".h5"
    else:
        lost = ["gantry tilt"] * is_tilted(data)
        lost += ["uneven slice spacing"] * bool(unevenness_mm(data))
        mend = ".h5 or .zip (DICOM)"
    if not lost:
        return []
    return [f"{format} cannot hold the {' or the '.join(lost)}. To keep all, write {mend}."]
