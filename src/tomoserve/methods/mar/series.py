"""Taking slices with metal out of a series, and putting them back."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomoserve.data import Volume
from tomoserve.methods.mar.correction import Streaked
from tomoserve.methods.mar.detection import load_masks, read_slice, scanned
from tomoserve.methods.mar.levels import HOUNSFIELD, Levels
from tomoserve.methods.mar.outline import outline

# A clean slice is trusted fully up to the first distance, and not at all from the second.
_TRUSTED_MM = (2.0, 5.0)
# Metal that only grazes a slice streaks too, but is no brighter there than a tooth.
_GRAZING_MM, _GRAZING_HU = 2.0, 1500.0


def take(
    volume: Volume, index: int, survey: Path, *, exact: bool, guides: Sequence[int]
) -> Streaked:
    """Slice `index`, with its metal from a saved survey. `guides` are the clean slices to use.

    With `exact`, the survey's metal is taken as it is.
    """
    hu = read_slice(volume, index)
    bright, metal = masks(volume, index, hu, survey, exact=exact)
    neighbour, trust = np.zeros_like(hu), 0.0
    below, above = [k for k in guides if k < index], [k for k in guides if k > index]
    apart = {k: _distance_mm(volume, k, index) for k in (*below[-1:], *above[:1])}
    if near := {k: 1 / max(mm, 1e-3) for k, mm in apart.items() if mm < _TRUSTED_MM[1]}:
        for k, weight in near.items():
            neighbour += np.float32(weight / sum(near.values())) * read_slice(volume, k)
        trust = float(np.interp(min(apart.values()), _TRUSTED_MM, (1, 0)))
    return Streaked(
        hu=hu,
        scanned=scanned(np.asarray(volume.voxels[index]), volume),
        bright=bright,
        metal=metal,
        neighbour=neighbour,
        trust=trust,
    )


def masks(
    volume: Volume, index: int, hu: np.ndarray, survey: Path, *, exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The metal with its glare, and the metal alone, in slice `index`, whose values are `hu`."""
    (bright,) = load_masks(survey, [index], hu.shape)
    if exact:
        return bright, bright
    around = range(max(0, index - 8), min(index + 9, volume.shape[0]))
    close = [k for k in around if _distance_mm(volume, k, index) <= _GRAZING_MM]
    bright |= load_masks(survey, close, hu.shape).any(axis=0) & (hu >= _GRAZING_HU)
    return bright, outline(hu, bright)


def put(target: np.ndarray, image: np.ndarray, volume: Volume, levels: Levels) -> None:
    """Overwrite the measured pixels of `target`, a slice of `volume`, with an image in HU.

    Whole values stay whole, and off the padding.
    """
    before = levels.in_hu(replace(volume, voxels=target[None]))
    measured = scanned(hu := before.voxels[0], before)
    if levels != HOUNSFIELD:
        image = target + (image - hu) * np.float32(levels.per_hu)
    if (target[measured] == np.rint(target[measured])).all():
        image = np.rint(image)
    if volume.padding is not None:
        image = image + (image == volume.padding)
    np.copyto(target, image, where=measured)


def _distance_mm(volume: Volume, a: int, b: int) -> float:
    if volume.placement is not None:
        positions = volume.placement.positions_mm
        return float(np.linalg.norm(positions[a] - positions[b]))
    return abs(a - b) * volume.spacing_mm[0] if volume.spacing_mm else np.inf
