"""Three ways in which projections show the tilt of their rotation axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from tomoserve.geometry import Geometry
from tomoserve.preprocess.alignment.axis import axis_of_plane
from tomoserve.preprocess.alignment.mirroring import mirror_column
from tomoserve.preprocess.alignment.upright import tilted, turn

_MOST_DEG = 10.0
_SAMPLED_PIXELS = 0.01
_TILES, _BANDS, _PAIRS = 6, 8, 24


@dataclass(frozen=True)
class Lean:
    """A tilt with its standard error, in degrees, and the axis column that goes with it."""

    degrees: float = 0.0
    error: float = math.inf
    column: float | None = None

    def joined(self, other: "Lean") -> "Lean":
        """The weighted mean of two estimates, which is the less sure the more they differ."""
        best, worst = sorted((self, other), key=lambda each: each.error)
        if not math.isfinite(worst.error):
            return best
        both, apart = math.hypot(best.error, worst.error), worst.degrees - best.degrees
        error = best.error * worst.error / both * max(1, abs(apart) / both)
        column = other.column if self.column is None else self.column
        return Lean(best.degrees + apart * (best.error / both) ** 2, error, column)


def mirror_images(one: np.ndarray, other: np.ndarray, geometry: Geometry) -> Lean:
    """Each image in `one` is that in `other`, mirrored about the axis.

    Only their slopes along the rows are compared, in which the pattern of an uneven beam and the
    gains of whole rows hardly show.
    """
    start = mirror_column(one.mean(axis=1), other.mean(axis=1), geometry.columns / 64, 0.1)
    far = math.isfinite(start.error) and abs(start.column - geometry.axis_column) > 3
    guesses = [geometry.axis_column, *[start.column] * far]
    found = (_register(one, other, geometry, guess) for guess in guesses)
    return min(found, key=lambda each: each.error)


def _register(one: np.ndarray, other: np.ndarray, geometry: Geometry, column: float) -> Lean:
    """Gauss-Newton steps for the axis's column and tilt, from blurred images to sharp ones."""
    _, height, width = one.shape
    tilt, lean = 0.0, Lean()
    for sigma in dict.fromkeys((max(1.5, max(height, width) / 48), 1.5)):
        blur = (0, min(sigma, height / 16), sigma)
        images = [ndimage.gaussian_filter(side, blur, mode="nearest") for side in (one, other)]
        stride = max(1, int(sigma / 1.5))
        for _ in range(6):
            room = min(column, width - 1 - column)
            if room < 4 * stride or abs(tilt) > _MOST_DEG:
                return Lean()
            rows = np.arange(0, height, stride if height > 32 else 1, dtype=float)[:, None]
            offsets = np.arange(-int(room / stride), int(room / stride) + 1) * stride
            about = replace(geometry, axis_column=column)
            (a, in_a), (b, in_b) = (
                _slopes(side, tilted(about, tilt, rows, column + sense * offsets), blur, stride)
                for side, sense in zip(images, (1, -1), strict=True)
            )
            v, u = (rows - about.source_row) * about.row_mm, offsets * about.pixel_mm
            moves = []
            # What both sides show, and then what only one does, which is noise.
            for image in ((a + b) / 2, (a - b) / 2):
                down = np.gradient(image, rows[:, 0], axis=1) / about.row_mm
                across = np.gradient(image, axis=2) / (stride * about.pixel_mm)
                turn = np.radians(u * down - v * across)
                moves.append(2 * np.stack([across * about.pixel_mm, turn]) * (in_a & in_b))
            left = (a - b) * (in_a & in_b)
            # Each comparison is made twice where an image is compared with itself.
            step, error = _solve(left, *moves, twice=one is other)
            if not math.isfinite(error):
                return Lean()
            step *= min(1, 2 * sigma / (abs(step[0]) + abs(np.radians(step[1])) * width / 2 + 1e-9))
            column, tilt = column + float(step[0]), tilt + float(step[1])
            alike = np.square(left).sum() < 0.35 * np.square((a + b) * (in_a & in_b)).sum()
            lean = Lean(tilt, math.hypot(error, step[1]), column) if alike else Lean()
            if abs(step[0]) + abs(np.radians(step[1])) * width / 2 < 0.01 * sigma:
                break
    return lean


def _slopes(
    images: np.ndarray, at: tuple[np.ndarray, np.ndarray], blur: tuple[float, ...], stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """The slope along each row of points, and which of them lie well within the detector."""
    inside = np.ones(at[0].shape, bool)
    for place, size, sigma in zip(at, images.shape[1:], blur[1:], strict=True):
        margin = min(1.5 * sigma + 1, size / 6)
        inside &= (place >= margin) & (place <= size - 1 - margin)
    sampled = [ndimage.map_coordinates(image, at, order=1, mode="nearest") for image in images]
    return np.gradient(sampled, stride, axis=2), inside


def _solve(
    left: np.ndarray, moves: np.ndarray, noise: np.ndarray, *, twice: bool
) -> tuple[np.ndarray, float]:
    """The step that best cancels `left`, and the standard error of its last element.

    The error comes from how much tiles of the images disagree, so it covers more than noise.
    """

    def tiles(values: np.ndarray) -> np.ndarray:
        for axis in (-2, -1):
            size = values.shape[axis]
            starts = np.unique(np.linspace(0, size, _TILES * -axis, endpoint=False).astype(int))
            values = np.add.reduceat(values, starts, axis=axis)
        return values.reshape(*values.shape[:-3], -1)

    # A tile that does not match at all shows something that does not turn, such as a collimator.
    squares = tiles(left * left)
    mismatch = squares / (tiles(moves[0] ** 2) + 1e-30)
    usual = np.median(squares[squares > 0]) if squares.any() else 1.0
    weights = 1 / (1 + np.minimum(mismatch, squares / (9 * usual)))
    normals = tiles(moves[:, None] * moves - noise[:, None] * noise) * weights
    pulls = -tiles(moves * left) * weights
    normal = normals.sum(axis=-1)
    if not (np.isfinite(normal).all() and np.linalg.eigvalsh(normal)[0] > 1e-9 * normal.trace()):
        return np.zeros(2), math.inf
    step = np.linalg.solve(normal, pulls.sum(axis=-1))
    # Leave out one tile at a time, with its mirror image, which holds the same comparison.
    others = np.moveaxis(normal[..., None] - (1 + twice) * normals, -1, 0)
    rest = pulls.sum(axis=-1) - (1 + twice) * pulls.T
    spread = (np.linalg.pinv(others) @ rest[..., None])[:, 1, 0] - step[1]
    # Sampling shifts edges a little, which passes for a tilt where a tilt hardly moves them.
    lever = math.sqrt(np.linalg.det(normal)) / normal[0, 0]
    return step, math.hypot(
        math.sqrt(np.square(spread).sum() / (1 + twice)), _SAMPLED_PIXELS / lever
    )


def plane_integrals(frames: np.ndarray, geometry: Geometry) -> Lean:
    """Two views agree on the matter in each plane that holds both their sources.

    For parallel rays these are the upright rows. For a cone, see Lesaint et al., IEEE Trans.
    Radiat. Plasma Med. Sci. 1 (2017). The object must not leave the detector's sides.
    """
    sides = np.abs(frames[..., [0, -1]].mean(axis=0)).max()
    if geometry.curved or not sides < 0.1 * frames.mean(axis=0).max() or len(frames) < 8:
        return Lean()
    if len(pairs := _pairs(geometry)) < 4:
        return Lean()
    images = frames[pairs.ravel()]
    edges = np.concatenate([images[..., :3], images[..., -3:]], axis=2)
    images = images - edges.mean(axis=(1, 2), keepdims=True)
    images = ndimage.gaussian_filter1d(images, 1.5, axis=1, mode="nearest")
    rows, weights = _planes(geometry, pairs)
    columns = np.arange(geometry.columns)

    def mismatch(tilt: float) -> tuple[np.ndarray, np.ndarray]:
        # Sampled at whole columns: the sum along a line does not mind where its samples lie.
        at, across = tilted(geometry, tilt, rows, columns)
        at = at + np.gradient(at, axis=-1) * (columns - across)
        inside = ((at >= 1) & (at <= geometry.rows - 2)).all(axis=-1).reshape(len(pairs), 2, -1)
        below = at.astype(int).clip(0, geometry.rows - 2)
        low, high = (np.take_along_axis(images, below + k, 1) for k in (0, 1))
        sums = ((low + (at - below) * (high - low)) * weights).sum(axis=-1)
        return np.diff(sums.reshape(inside.shape), axis=1)[:, 0], inside.all(axis=1)

    return _descend(mismatch)


def _descend(mismatch: Callable[[float], tuple[np.ndarray, np.ndarray]]) -> Lean:
    """The tilt at which `mismatch`, `[pair, plane]` with a mask, is least."""
    tilt = 0.0
    for _ in range(5):
        (low, in_low), (high, in_high) = mismatch(tilt - 0.5), mismatch(tilt + 0.5)
        kept = in_low & in_high
        count = kept.sum(axis=1, keepdims=True).clip(1)
        left, slope = (
            (each - (each * kept).sum(axis=1, keepdims=True) / count) * kept
            for each in ((low + high) / 2, high - low)
        )
        # Neighbouring pairs have their signal in common, and not their noise.
        shared = np.concatenate([slope[1:2], (slope[:-2] + slope[2:]) / 2, slope[-2:-1]])
        if not (energy := float((slope * shared).sum())) > 0:
            return Lean()
        tilt += (step := -float((shared * left).sum()) / energy)
        if abs(tilt) > _MOST_DEG:
            return Lean()
        if abs(step) < 0.03:
            break
    left += step * slope
    bands = [part.sum() for part in np.array_split(shared * left, _BANDS, axis=1)]
    error = max(np.linalg.norm(bands), np.linalg.norm((shared * left).sum(axis=1))) / energy
    # Beam hardening and a drifting sample also leave a mismatch, and some of it passes for tilt.
    doubt = 0.15 * math.sqrt(max(0, (left[1:] * left[:-1]).sum()) / energy)
    return Lean(tilt, math.hypot(1.2 * error, doubt, step / 2, 0.02))


def _pairs(geometry: Geometry) -> np.ndarray:
    """Views about a quarter turn apart, `[pair, 2]`."""
    angles = geometry.angles_deg
    apart = (angles - angles[:, None]) % 360
    partners = np.abs(apart - 80).argmin(axis=1)
    (firsts,) = np.nonzero(np.abs(apart[np.arange(len(angles)), partners] - 80) < 20)
    firsts = firsts[np.argsort(angles[firsts] % 360)][:: max(1, len(firsts) // _PAIRS)]
    return np.stack([firsts, partners[firsts]], axis=1)


def _planes(geometry: Geometry, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each view of each pair, the row `[plane, column]` of each plane and that ray's weight."""
    heights, u = geometry.row_heights_mm()[:, None], geometry.column_mm()
    shape = (pairs.size, geometry.rows, geometry.columns)
    if not geometry.divergent:
        return np.broadcast_to(np.arange(geometry.rows, dtype=float)[:, None], shape), np.ones(1)
    half = np.radians(np.diff(geometry.angles_deg[pairs]) % 360) / 2
    # The line from one source to the other lies at this angle to either central ray.
    senses = np.array([1, -1])[:, None, None]
    cos, sin = (each(half)[..., None, None] for each in (np.cos, np.sin))
    distance = geometry.detector_distance_mm
    away = distance * cos - senses * u * sin
    pitch = heights / (distance * cos)
    v = pitch * away
    # 1 / sin(angle to that line), times the angle that a column spans within the plane.
    weights = distance / (np.sqrt(distance**2 + u**2 + v**2) * np.maximum(away / distance, 0.05))
    return (geometry.source_row + v / geometry.row_mm).reshape(shape), weights.reshape(shape)


def axis_by_row(frames: np.ndarray, geometry: Geometry) -> Lean:
    """The tilt at which bands of rows agree on the axis column.

    The bands of a tilted scan show only a part of its tilt, so that part is measured too.
    """
    rows = np.arange(geometry.rows)
    (low, error), (high, other) = (
        _slope(turn(frames, geometry, tilt, 0, rows), geometry) for tilt in (-1.0, 1.0)
    )
    if not (gain := (low - high) / 2) > 0.15:
        return Lean()
    tilt = (low + high) / 2 / gain
    return Lean(tilt, 1.5 * max(error, other) / min(gain, 1) * max(1, abs(tilt)))


def _slope(frames: np.ndarray, geometry: Geometry) -> tuple[float, float]:
    """The tilt of a line through the bands' axis columns, and its standard error."""
    bands = np.array_split(np.arange(geometry.rows), _BANDS)
    found = [axis_of_plane(frames[:, band].mean(axis=1), geometry) for band in bands]
    heights = np.array([geometry.row_heights_mm()[band].mean() for band in bands])
    columns, errors = np.array([(each.column, math.hypot(each.error, 0.02)) for each in found]).T
    if (kept := errors < 1).sum() < 5:
        return math.nan, math.inf
    line, unscaled = np.polyfit(heights[kept], columns[kept], 1, w=1 / errors[kept], cov="unscaled")
    scatter = np.square((np.polyval(line, heights) - columns)[kept] / errors[kept]).sum()
    error = math.sqrt(unscaled[0, 0] * max(1, scatter / (kept.sum() - 2)))
    return -math.degrees(line[0] * geometry.pixel_mm), math.degrees(error * geometry.pixel_mm)
