"""A scan's geometry and grid: from the job, then the file, then defaults."""

from tomoserve.resolve.beam import (
    beam_name,
    build_geometry,
    describe_geometry,
    refuse_foreign_fields,
)
from tomoserve.resolve.grid import describe_grid, field_of_view_mm, resolve_grid
from tomoserve.resolve.setup import Setup, resolve_scan

__all__ = [
    "Setup",
    "beam_name",
    "build_geometry",
    "describe_geometry",
    "describe_grid",
    "field_of_view_mm",
    "refuse_foreign_fields",
    "resolve_grid",
    "resolve_scan",
]
