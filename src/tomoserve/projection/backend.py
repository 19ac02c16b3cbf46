"""What a device must provide to serve every geometry."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from tomoserve.arrays import Array
from tomoserve.projection.directions import Directions
from tomoserve.projection.general.faces import Faces
from tomoserve.projection.rays import Rays
from tomoserve.projection.views import Views

Shape = tuple[int, int, int]


class Backend(Protocol):
    """Kernels on one device. They take and give C-ordered float32 arrays on that device."""

    @property
    def xp(self) -> Any:
        """The array module."""

    def active(self) -> AbstractContextManager[Any]:
        """A context in which this is the current device."""

    def free_bytes(self) -> float:
        """Memory that one call may use; infinite where the arrays are not copied."""

    def release(self) -> None:
        """Give back cached memory."""

    def asarray(self, array: Array) -> Array:
        """`array` as the kernels take it."""

    def load(self, rays: Rays) -> Any:
        """The tables in the form that `forward` and `adjoint` take."""

    def forward(self, rays: Any, volume: Array, shape: Shape) -> Array: ...

    def adjoint(self, rays: Any, projections: Array, shape: Shape) -> Array: ...

    def project_faces(self, faces: Faces, source: Array, shape: Shape, adjoint: bool) -> Array:
        """`forward` or `adjoint` for any trajectory."""

    def convolve(self, rows: Array, response: Array, length: int) -> Array:
        """Rows padded with zeros to `length`, times `response` in the real Fourier domain."""

    def backproject(self, views: Views, filtered: Array, volume: Array) -> None:
        """Add the weighted backprojection of `filtered` to `volume`."""

    def backproject_helix(self, directions: Directions, filtered: Array, volume: Array) -> None:
        """Add to `volume` the weighted mean of each direction's `filtered` views."""
