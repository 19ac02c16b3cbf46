"""FBP's weights: each ray's share of the angles, so that every line counts once."""

from dataclasses import dataclass

import numpy as np

from tomoserve.geometry import Geometry

# A gap is a missing wedge, and not coarse sampling, where it exceeds both of these.
_WEDGE_DEG, _WEDGE_TO_TYPICAL = 10.0, 3.0
# Redundant views fade in over this angle from the edge of a wedge.
_FADE_DEG = 30.0
# An axis within this share of the detector from its middle counts as centred.
_CENTRED = 0.02


@dataclass(frozen=True)
class _Coverage:
    """How views cover a period: each one's share, and the (start, width) of missing wedges."""

    shares_deg: np.ndarray
    wedges: list[tuple[float, float]]

    @property
    def missing_deg(self) -> float:
        return sum(width for _, width in self.wedges)

    def presence(self, angles_deg: np.ndarray) -> np.ndarray:
        """0 inside a wedge of the full turn, rising smoothly to 1 away from it."""
        presence = np.ones_like(angles_deg)
        for start, width in self.wedges:
            past = (angles_deg - start) % 360
            presence *= _fade(np.minimum(past - width, 360 - past) / _FADE_DEG)
        return presence


def _fade(position: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * np.clip(position, 0, 1)) ** 2)


def _cover(angles_deg: np.ndarray, period: float) -> _Coverage:
    """Each view gets half the gap to either neighbour. Views at one angle share it."""
    angles, which, repeats = np.unique(
        np.round(angles_deg % period, 4) % period, return_inverse=True, return_counts=True
    )
    gaps = np.diff(angles, append=angles[0] + period)
    if len(gaps) < 3:
        return _Coverage((period / len(gaps) / repeats)[which], [])
    typical = np.quantile(np.sort(gaps)[:-1], 0.9)
    wedge = gaps > max(_WEDGE_DEG, _WEDGE_TO_TYPICAL * typical)
    served = np.where(wedge, np.median(gaps[~wedge]), gaps)
    starts, widths = (angles + served / 2)[wedge], (gaps - served)[wedge]
    shares = (served + np.roll(served, 1)) / 2 / repeats
    return _Coverage(shares[which], list(zip(starts.tolist(), widths.tolist(), strict=True)))


def _column_presence(geometry: Geometry, columns: np.ndarray) -> np.ndarray:
    """1, but fading to 0 at the edge that is nearer to the axis of an offset detector."""
    left, right = geometry.axis_column + 0.5, geometry.columns - 0.5 - geometry.axis_column
    if abs(left - right) <= 2 * _CENTRED * geometry.columns:
        return np.ones_like(columns)
    from_edge = columns + 0.5 if left < right else geometry.columns - 0.5 - columns
    # Half of the rise lies at either end of the stretch that is seen twice. Where that is narrow
    # the two halves merge; where it is wide, its middle keeps equal weights and so the least noise.
    overlap = 2 * min(left, right)
    width = max(1.0, min(overlap, max(abs(left - right), 32)))
    return (_fade(from_edge / width) + 1 - _fade((overlap - from_edge) / width)) / 2


def offset_shares(geometry: Geometry) -> np.ndarray:
    """Each column's share of the lines that it and its mirror image measure in a whole turn."""
    columns = np.arange(geometry.columns, dtype=float)
    own = _column_presence(geometry, columns) + 1e-30
    return np.asarray(own / (own + _column_presence(geometry, 2 * geometry.axis_column - columns)))


def ray_weights(geometry: Geometry) -> np.ndarray:
    """Radians for each `[view, column]`. The rays along one line share that line's due."""
    angles, columns = geometry.angles_deg[:, None], np.arange(geometry.columns, dtype=float)
    own = _column_presence(geometry, columns)
    opposite = _column_presence(geometry, 2 * geometry.axis_column - columns)
    turn = _cover(geometry.angles_deg, 360)
    if not geometry.divergent and (own.min() == 1 or turn.missing_deg > 175):
        # Opposite views are mirror images, so only the angle within a half turn matters.
        shares, part = _cover(geometry.angles_deg, 180).shares_deg, np.ones_like(own)
    else:
        if turn.wedges:
            own = own * turn.presence(angles)
            fan_deg = np.degrees(geometry.fan_angles_rad())
            opposite = opposite * turn.presence(angles + 180 - 2 * fan_deg)
        shares, part = turn.shares_deg, (own + 1e-30) / (own + opposite + 1e-30)
    return np.asarray(np.radians(shares)[:, None].astype(np.float32) * part.astype(np.float32))


def missing_angle_deg(geometry: Geometry) -> float:
    """By how much the scan falls short of seeing every line through its field of view."""
    if not geometry.divergent:
        return _cover(geometry.angles_deg, 180).missing_deg
    fan_deg = 2 * np.degrees(np.abs(geometry.fan_angles_rad()[[0, -1]]).min())
    return max(0.0, _cover(geometry.angles_deg, 360).missing_deg - 180 + float(fan_deg))
