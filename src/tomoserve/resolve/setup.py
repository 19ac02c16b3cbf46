"""What the job states, over what the file states, over the defaults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pydantic import ValidationError

from tomoserve.data import Guess, Scan
from tomoserve.errors import InputError
from tomoserve.geometry import Geometry, Grid
from tomoserve.geometry.binning import binned, binning_factors
from tomoserve.io.discovery.angles import reconcile
from tomoserve.resolve.beam import beam_name, build_geometry, refuse_foreign_fields
from tomoserve.resolve.grid import resolve_grid
from tomoserve.resolve.vectors import settle_vectors
from tomoserve.spec.base import Demand
from tomoserve.spec.geometry import AngleSteps, GeometrySpec, GridSpec


@dataclass(frozen=True)
class Setup:
    """A geometry and a grid. Where `find_axis` is set, the axis column is still the middle."""

    geometry: Geometry
    grid: Grid
    find_axis: bool
    warnings: tuple[str, ...]
    assumed: Mapping[str, str] = field(default_factory=dict)
    """The warnings again, each under the field of `geometry` that it is about."""
    stated: GeometrySpec = field(default_factory=GeometrySpec)
    """What job and file state together."""
    guessed: frozenset[Guess] = frozenset()
    """Those of the reader's guesses that the job has not replaced."""

    def demand(self, *, volumes: float, projections: float, coupled: bool = True) -> Demand:
        """The demand of a method that holds so many copies of its volume and its projections.

        `coupled` says that it cannot cut a cone-beam job into slabs.
        """
        whole = volumes * math.prod(self.grid.shape) + projections * math.prod(self.geometry.shape)
        parts = 1 if coupled and not self.geometry.independent_slices else self.grid.shape[0]
        return Demand(self.grid.shape, int(4 * whole / parts))


def resolve_scan(geometry: GeometrySpec, grid: GridSpec, scan: Scan, binning: int = 1) -> Setup:
    """Merge what the job states over what the file states, and fill in the rest.

    With `binning`, the geometry is that of the binned detector.
    """
    try:
        in_file = GeometrySpec.model_validate(dict(scan.geometry))
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        if getattr(geometry, name, None) is None:
            raise InputError(
                f"The file's {name} is not usable. State it in the job.", f"geometry.{name}"
            ) from None
        others = {key: value for key, value in scan.geometry.items() if key != name}
        return resolve_scan(geometry, grid, replace(scan, geometry=others), binning)
    merged = in_file.model_copy(update={name: v for name, v in geometry if v is not None})
    views, rows, columns = scan.projections.shape
    disagreement = None
    if scan.angles_in_names and (listed := geometry.angles_deg) is not None:
        if isinstance(listed, AngleSteps):
            listed = [listed.start + view * listed.step for view in range(views)]
        angles, disagreement = reconcile(scan.geometry["angles_deg"], listed, "geometry.angles_deg")
        merged = merged if angles == listed else merged.model_copy(update={"angles_deg": angles})
    built: Geometry | None = None
    warnings: dict[str, str] = {}
    if merged.vectors:
        merged, built, warnings = settle_vectors(geometry, merged, grid, (views, rows, columns))
    if not built:
        refuse_foreign_fields(geometry, beam_name(merged, rows))
        built, assumed = build_geometry(merged, (views, rows, columns))
        warnings |= assumed
    if binning > 1:
        if columns // binning < 2:
            raise InputError(
                f"A binning of {binning} leaves nothing of {columns} columns.", "preprocess.binning"
            )
        built = binned(built, *binning_factors(built, binning))
    find_axis = built.regular and merged.axis_column in (None, "auto")
    guessed = frozenset(
        name
        for name in scan.guessed
        if getattr(geometry, "angles_deg" if name == "direction" else name) is None
    )
    said = (*warnings.values(), *filter(None, [disagreement]))
    return Setup(built, resolve_grid(grid, built), find_axis, said, warnings, merged, guessed)
