"""Fitting real values into 16-bit pixels: value = slope * stored + intercept."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomoserve.io.dicom.values import decimals

LOW, HIGH = -32768, 32767


class Scale(NamedTuple):
    slope: float
    intercept: float

    def values(self, stored: np.ndarray) -> np.ndarray:
        """As float32, rounded once."""
        if self.slope == 1 and stored.itemsize <= 2 and self.intercept % 1 == 0:
            return stored.astype(np.float32) + np.float32(self.intercept)
        return (stored * self.slope + self.intercept).astype(np.float32)

    def stored(self, values: np.ndarray) -> np.ndarray:
        """The nearest int16 of each value."""
        if self != UNIT_STEPS:
            values = (values.astype(np.float64) - self.intercept) / self.slope
        return np.clip(np.rint(values), LOW, HIGH).astype("<i2")

    def holds(self, values: np.ndarray) -> bool:
        """Whether every value comes back exactly."""
        return bool(np.array_equal(self.values(self.stored(values)), values))

    def as_written(self) -> "Scale":
        return Scale(float(decimals(self.slope)), float(decimals(self.intercept)))


UNIT_STEPS = Scale(1.0, 0.0)


@dataclass(frozen=True)
class Survey:
    """What one pass over a volume settles, so that any slice can then be written by itself."""

    digest: str
    scales: list[Scale]
    """One for each slice of each phase."""
    window: tuple[float, float]
    """Centre and width."""
    lowest: float
    """Stands in for values that are not finite."""
    warnings: list[str]


def survey(slices: Iterable[tuple[np.ndarray, Scale | None]], in_hu: bool) -> Survey:
    """Choose scales for float32 slices, each given with the scale of its source, if it has one.

    The series shares one scale, as some viewers require: whole units for HU and for integers,
    else the finest that spans its values. Only a slice which that would alter, while the scale of
    its source holds it exactly, keeps the source's.
    """
    digest, low, high, whole, missing = hashlib.sha256(), math.inf, -math.inf, True, 0
    exact: list[tuple[Scale | None, bool]] = []
    samples = []
    for values, source in slices:
        digest.update(np.ascontiguousarray(values).data)
        if not (finite := np.isfinite(values)).all():
            missing += values.size - int(finite.sum())
            values = values[finite]
        low = min(low, float(values.min(initial=math.inf)))
        high = max(high, float(values.max(initial=-math.inf)))
        integers = bool((np.rint(values) == values).all())
        whole &= integers
        exact.append((source and _holding(source, values), integers))
        samples.append(values.ravel()[:: values.size // 1021 | 1].copy())
    low, high = (low, high) if low <= high else (0.0, 0.0)
    common = _spanning(low, high, in_hu or whole)
    scales = [
        common if own is None or (integers and common.slope == 1) else own
        for own, integers in exact
    ]
    warnings = []
    if missing:
        warnings.append(f"DICOM cannot hold {missing} values that are not finite: set to {low:g}.")
    if (in_hu or whole) and common.slope > 1 and common in scales:
        warnings.append(
            f"Values from {low:g} to {high:g} do not fit 16 bits: stored in steps of "
            f"{common.slope:g}."
        )
    dark, bright = np.percentile(np.concatenate([*samples, [low]]).astype(float), (0.5, 99.8))
    width = max(bright - dark, 0) or high - low or 1.0
    return Survey(digest.hexdigest(), scales, (dark + width / 2, width), low, warnings)


def _holding(source: Scale, values: np.ndarray) -> Scale | None:
    """The source's scale where it holds `values`, shifted if the source was unsigned."""
    shifted = Scale(source.slope, source.intercept - LOW * source.slope).as_written()
    return next((scale for scale in (source, shifted) if scale.holds(values)), None)


def _spanning(low: float, high: float, whole_units: bool) -> Scale:
    if whole_units and low >= LOW and high <= HIGH:
        return UNIT_STEPS
    if whole_units:
        slope = float(math.ceil((round(high) - round(low)) / (HIGH - LOW)) or 1)
        return Scale(slope, round(low) - LOW * slope).as_written()
    # Without an intercept zero stays zero, but that wastes the range on values far from it.
    middle = 0.0 if max(-low, high) <= 2 * (high - low) else (low + high) / 2
    reach = max(high - middle, middle - low) or 1.0
    return Scale(float(f"{reach / (HIGH - 8):.5g}"), middle).as_written()
