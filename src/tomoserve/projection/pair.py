"""Choosing between the tuned projector pair and the general one."""

from dataclasses import replace
from typing import Any

from tomoserve.arrays import Array
from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.orbits import regular_scan
from tomoserve.projection.backend import Backend, Shape
from tomoserve.projection.general.faces import Faces, unfold
from tomoserve.projection.rays import Rays, trace


def tables_for(geometry: Geometry, grid: Grid) -> Rays | Faces:
    """The tables of a tuned kernel where the scan fits one, and else of the general pair."""
    tuned = regular_scan(geometry, grid)
    return trace(*tuned) if tuned else unfold(geometry, grid)


def load(backend: Backend, tables: Rays | Faces) -> Any:
    """`tables` as `project` takes them."""
    # A GPU keeps the tables of `Faces` as long as that object lasts, hence a new one.
    return replace(tables) if isinstance(tables, Faces) else backend.load(tables)


def project(backend: Backend, loaded: Any, source: Array, shape: Shape, *, adjoint: bool) -> Array:
    """The projections of `source`, or with `adjoint` their transpose. The result has `shape`."""
    if isinstance(loaded, Faces):
        return backend.project_faces(loaded, source, shape, adjoint)
    return (backend.adjoint if adjoint else backend.forward)(loaded, source, shape)
