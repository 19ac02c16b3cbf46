"""Scan geometries and the reconstruction grid. docs/geometry.md gives the conventions."""

from tomoserve.geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, check_fit
from tomoserve.geometry.grid import Grid
from tomoserve.geometry.vectors import VectorBeam

__all__ = ["ConeBeam", "FanBeam", "Geometry", "Grid", "ParallelBeam", "VectorBeam", "check_fit"]
