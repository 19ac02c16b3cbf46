"""The rays through metal in a virtual parallel scan, and the streaks that errors on them make.

Lengths count pixels. Stretching an image keeps lines straight, so oblong pixels need no care.
"""

import math

import numpy as np

from tomoserve.arrays import Array, to_host
from tomoserve.geometry import Grid, ParallelBeam
from tomoserve.projection.devices import backend_for
from tomoserve.projection.filters import ramp_response
from tomoserve.projection.projector import Projector

_VIEWS_PER_PIXEL = 1.5


def virtual_scan(shape: tuple[int, ...], views: int, device: str) -> Projector:
    """A parallel scan over 180 degrees that sees all of `[slice, y, x]`."""
    slices, height, width = shape
    geometry = ParallelBeam(
        angles_deg=np.arange(views) * 180 / views,
        rows=slices,
        columns=math.ceil(math.hypot(height, width)) + 4,
    )
    return Projector(geometry, Grid(shape=(slices, height, width)), device)


class Trace:
    """The rays that meet `masks[slice, y, x]`. Values on them are one vector a slice."""

    def __init__(self, masks: np.ndarray, device: str) -> None:
        from scipy.fft import next_fast_len

        views = math.ceil(_VIEWS_PER_PIXEL * max(masks.shape[1:]))
        self.projector = virtual_scan(masks.shape, views, device)
        self.xp = xp = self.projector.xp
        self._backend = backend_for(device if xp is not np else "cpu")
        columns = self.projector.geometry.columns
        self._length = next_fast_len(2 * columns, real=True)
        response = ramp_response(self._length) * np.pi / views
        self._response = xp.asarray(response.astype(np.float32))

        hit = to_host(self.projector.forward(self.projector.asarray(masks))) > 0.1
        place = np.arange(hit.size).reshape(hit.shape)
        before = np.maximum.accumulate(np.where(hit, 0, place), axis=2)
        after = np.minimum.accumulate(np.where(hit, hit.size, place)[..., ::-1], axis=2)[..., ::-1]
        self._rays, self._ends = [], []
        for row in range(len(masks)):
            rays, left, right = (index[:, row][hit[:, row]] for index in (place, before, after))
            share = ((rays - left) / (right - left)).astype(np.float32)
            self._rays.append(xp.asarray(rays))
            self._ends.append((xp.asarray(left), xp.asarray(right), xp.asarray(share)))

    def excess(self, images: Array) -> list[Array]:
        """How far the projections of `images` rise above a straight line across the trace."""
        flat = self.projector.forward(images).ravel()
        return [
            flat[rays] - flat[left] * (1 - share) - flat[right] * share
            for rays, (left, right, share) in zip(self._rays, self._ends, strict=True)
        ]

    def streaks(self, errors: list[Array]) -> Array:
        """The filtered backprojection of `errors`."""
        sinogram = self.xp.zeros(self.projector.geometry.shape, np.float32)
        flat = sinogram.ravel()
        for rays, values in zip(self._rays, errors, strict=True):
            flat[rays] = values
        return self.projector.adjoint(self._filtered(sinogram))

    def streaks_transposed(self, images: Array) -> list[Array]:
        """The transpose of `streaks`."""
        flat = self._filtered(self.projector.forward(images)).ravel()
        return [flat[rays] for rays in self._rays]

    def _filtered(self, sinogram: Array) -> Array:
        filtered = self._backend.convolve(sinogram, self._response, self._length)
        return self.xp.ascontiguousarray(filtered[..., : sinogram.shape[2]])
