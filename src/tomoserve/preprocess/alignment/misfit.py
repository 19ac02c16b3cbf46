"""How much of a scan no object can explain, under a given geometry.

A coarse copy of the scan is fitted by least squares. Only what changes from view to view counts,
and not a view's level: stripes, a missing flat-field and a drifting beam then do not matter, and
the outline of a round object, which fits any geometry, does not hide its inside.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tomoserve.geometry import Geometry, Grid, VectorBeam
from tomoserve.geometry.binning import binned
from tomoserve.geometry.near_circle import near_circle
from tomoserve.geometry.vectors import aims_mm
from tomoserve.projection.projector import SlabProjector

_COLUMNS, _FEWEST_COLUMNS, _VIEWS = 48, 16, 96
_CONE_COLUMNS, _CONE_ROWS = 20, 12
_BLUR = 0.7
"""In coarse pixels. It takes out the detail that a coarse grid cannot hold."""
_STEPS = 20
_AVERAGED_DEG = 4.0
"""Neighbouring views within this angle are averaged."""


@dataclass(frozen=True)
class Fit:
    """The norms of the residual and of the noise, as shares of the norm of what was fitted."""

    misfit: float
    noise: float

    @property
    def telling(self) -> bool:
        """Whether the views differ by clearly more than noise."""
        return self.noise < 0.6

    @property
    def excess(self) -> float:
        """The share of the signal that is unexplained, beyond what noise accounts for."""
        return math.sqrt(max(self.misfit**2 - self.noise**2, 0) / max(1 - self.noise**2, 0.1))

    @property
    def score(self) -> float:
        """For ranking. A fit that goes below the coarse grid's own error is no better."""
        return math.hypot(self.misfit, 0.015)

    @property
    def explains(self) -> bool:
        """Whether no more is left than scatter and beam hardening leave in measured scans."""
        return self.excess < 0.25


def _binning(size: int, count: int, blur: float = 0.0) -> np.ndarray:
    """The matrix `[size, count]` that averages `size` samples into `count`, and blurs those."""
    edges = np.linspace(0, size, count + 1)
    weights = np.diff(np.clip(edges - np.arange(size)[:, None], 0, 1), axis=1)
    if blur:
        apart = np.subtract.outer(np.arange(count), np.arange(count))
        weights = weights @ np.exp(-0.5 * (apart / blur) ** 2)
    return np.asarray(weights / weights.sum(axis=0), np.float32)


class Coarse:
    """Line integrals `[view, row, column]`, reduced so that a fit takes milliseconds.

    `steps_deg` is the most by which any geometry to be tried turns from one view to the next.
    """

    def __init__(self, values: np.ndarray, steps_deg: float, *, solid: bool = False) -> None:
        views, rows, columns = values.shape
        # Few views put no constraint on fine detail, which would only be fitted.
        most = min(_CONE_COLUMNS if solid else _COLUMNS, max(_FEWEST_COLUMNS, views * 2 // 3))
        self.columns, self.rows = min(columns, most), min(rows, _CONE_ROWS)
        self._stride = math.ceil(views / _VIEWS)
        self._averaged = min(self._stride, 1 + int(_AVERAGED_DEG / max(steps_deg, 1e-9)))
        across = _binning(columns, self.columns, _BLUR)
        down = _binning(rows, self.rows, _BLUR if solid else 0).T
        values = values / max(float(np.abs(values).max()), 1e-30)
        narrow = down @ (values @ across)
        self._thinned = self._thin(narrow)
        self._data = _varying(self._thinned)
        self._norm = float(np.linalg.norm(self._data))
        edges = np.square(self._data[..., [0, -1]]).mean(axis=(0, 1)).max()
        # Either estimate takes some of the object for noise, the first where views are sparse.
        # The second misses noise that neighbouring pixels share.
        between_views = np.diff(narrow, 4, axis=0)
        between_views -= between_views.mean(axis=2, keepdims=True)
        between_pixels = np.diff(np.diff(values[:: self._stride], 2, axis=2), axis=0)
        gain = np.square(across).sum(axis=0).mean() * np.square(down).sum(axis=1).mean()
        variance = (
            min(
                float(np.square(between_views).mean()) / 70,
                _without_edges(np.square(between_pixels)) * float(gain) / 12 * 2.5,
            )
            / self._averaged
        )
        self.noise = math.sqrt(variance * self._data.size) / self._norm if self._norm > 1e-5 else 1
        self.truncated = bool(edges > 3 * variance + 0.003 * self._norm**2 / self._data.size)

    def _thin(self, values: np.ndarray) -> np.ndarray:
        count = len(values) // self._stride
        groups = values[: count * self._stride].reshape(count, self._stride, *values.shape[1:])
        return np.asarray(groups[:, : self._averaged].mean(axis=1))

    def fit(self, geometry: Geometry, reach: float | None = None) -> Fit:
        """The best that an object can do, within `reach` times the field of view."""
        if self.noise >= 1:
            return Fit(1.0, 1.0)
        return Fit(
            _residual(self._projector(geometry, reach), self._data, _varying) / self._norm,
            self.noise,
        )

    def whole_fit(self, geometry: Geometry) -> tuple[Fit, float]:
        """As `fit`, with no mean left out; and the residual as a share of all the data.

        This asks more of a geometry, and of the flat-field.
        """
        if self.noise >= 1:
            return Fit(1.0, 1.0), 1.0
        data = self._thinned.astype(np.float32)
        left = _residual(self._projector(geometry, None), data, lambda values: values)
        change = float(np.linalg.norm(data - data.mean(axis=0)))
        return Fit(left / change, self.noise * self._norm / change), left / float(
            np.linalg.norm(data)
        )

    def _projector(self, geometry: Geometry, reach: float | None) -> SlabProjector:
        coarse = binned(geometry, geometry.rows / self.rows, geometry.columns / self.columns)
        reach = reach or (1.5 if self.truncated else 1.1)
        if isinstance(coarse, VectorBeam):
            coarse = replace(coarse, vectors=self._thin(coarse.vectors))
            return SlabProjector(coarse, _grid_of_vectors(coarse, reach), "cpu")
        coarse = replace(coarse, angles_deg=self._thin(geometry.angles_deg))
        return SlabProjector(coarse, _grid(coarse, reach), "cpu")


def _without_edges(squares: np.ndarray) -> float:
    """The mean of squared differences, without the few large ones that the object's edges give."""
    mean = float(squares.mean())
    for _ in range(4):
        mean = float(np.minimum(squares, 5 * mean).mean())
    return mean


def _grid(geometry: Geometry, reach: float) -> Grid:
    voxel = geometry.pixel_mm / geometry.magnification
    radius = reach * (float(np.abs(geometry.ray_offsets_mm()).max()) + voxel / 2)
    side = max(2, int(2 * min(radius, 0.68 * geometry.orbit_radius_mm) / voxel))
    if geometry.independent_slices:
        return Grid(shape=(geometry.rows, side, side), voxel_mm=voxel)
    depth = np.array([[-1], [1]]) * side * voxel / 2 + geometry.orbit_radius_mm
    seen = geometry.row_heights_mm() * depth / geometry.detector_distance_mm
    low, high = seen.min() + geometry.source_z_mm().min(), seen.max() + geometry.source_z_mm().max()
    height = max(
        geometry.row_mm / geometry.magnification, (high - low) / (30 if geometry.helical else 14)
    )
    return Grid(
        shape=(math.ceil((high - low) / height) + 2, side, side),
        voxel_mm=voxel,
        slice_mm=height,
        centre_mm=((low + high) / 2, 0, 0),
    )


def _grid_of_vectors(geometry: Geometry, reach: float) -> Grid:
    if circle := near_circle(geometry):
        grid = _grid(circle.cone, reach)
        return replace(grid, centre_mm=tuple(np.add(grid.centre_mm, circle.orbit.centre_mm)))
    aims = aims_mm(geometry)[:, ::-1]
    sides = np.array([geometry.rows * geometry.row_mm, geometry.columns * geometry.pixel_mm])
    # Oblique rays reach further into a slab than the detector is wide.
    width = min(1.3 * reach * sides.max() / geometry.magnification, geometry.orbit_radius_mm)
    sizes = np.ptp(aims, axis=0) + width
    voxel = max(geometry.pixel_mm / geometry.magnification, sizes.max() / 48)
    slices, height, across = np.ceil(sizes / voxel).astype(int).tolist()
    shape = (geometry.rows if geometry.independent_slices else slices, height, across)
    return Grid(shape=shape, voxel_mm=voxel, centre_mm=tuple((aims.min(0) + aims.max(0)) / 2))


def _varying(values: np.ndarray) -> np.ndarray:
    """`values` less each pixel's mean over the views, and each row's level in each view."""
    values = values - values.mean(axis=0)
    return np.asarray(values - values.mean(axis=2, keepdims=True), np.float32)


def _residual(
    projector: SlabProjector, data: np.ndarray, kept: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The norm that conjugate gradients leave. `solvers.cgls` cannot leave out the means."""
    unit = 1 / projector.grid.voxel_mm
    residual, direction, last = data.copy(), np.zeros(projector.grid.shape, np.float32), 1.0
    for _ in range(_STEPS):
        descent = projector.adjoint(residual) * unit
        if not (norm := float(np.vdot(descent, descent))) > 1e-20:
            break
        direction, last = descent + np.float32(norm / last) * direction, norm
        projected = kept(projector.forward(direction) * unit)
        residual -= np.float32(norm / float(np.vdot(projected, projected))) * projected
    return float(np.linalg.norm(residual))
