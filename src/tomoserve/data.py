"""What readers give, pipelines take, and writers store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np

from tomoserve.errors import InputError

Signal: TypeAlias = Literal["counts", "transmission", "line_integrals"]
Guess: TypeAlias = Literal["direction", "axis_column", "axis_tilt_deg"]
Unit: TypeAlias = Literal["1/mm", "HU"]


class Stack(Protocol):
    """An array that may still be on disk, so that a worker reads only its part.

    Indexing with integers and slices of positive step gives a NumPy array.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: Any, /) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """Projections `[view, row, column]` as stored, with flats and darks `[frame, row, column]`.

    `geometry` holds what the file states, under the names of the job's `geometry` fields, as JSON
    values (`angles_deg` is a list). `signal` and `photons` (the count of an unattenuated ray) are
    None unless the file states them. So is `open_beam`, the reading of air in a measured scan
    whose scanner has applied the flats itself. `notes` are the reader's warnings.

    `guessed` names what in `geometry` is only a first guess, as where a vendor's sign convention
    is not documented: the `direction` of `angles_deg`, `axis_column` or `axis_tilt_deg`. A guess
    is used unless the data show otherwise, and is overruled without a warning. `axis_order` is
    the order that the job or the file gave for the stored axes, and that has been applied. Where
    it is None, the data may show that the views or the rotation axis lie another way.
    `angles_in_names` says that file names gave the angles, and a job's are checked against them.
    """

    projections: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    geometry: Mapping[str, Any] = field(default_factory=dict)
    guessed: frozenset[Guess] = frozenset()
    axis_order: str | None = None
    angles_in_names: bool = False
    signal: Signal | None = None
    photons: float | None = None
    open_beam: float | None = None
    format: str = "array"
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Placement:
    """Where slices lie in the patient, in DICOM's LPS coordinates.

    `positions_mm[k]` is the centre of voxel (k, 0, 0). `x_direction` and `y_direction` are the
    unit vectors along which the last and the middle array index rise.
    """

    positions_mm: np.ndarray
    x_direction: tuple[float, float, float] = (1.0, 0.0, 0.0)
    y_direction: tuple[float, float, float] = (0.0, 1.0, 0.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Volume:
    """Images `[slice, y, x]`, or `[phase, slice, y, x]`, as float32.

    `spacing_mm` is along (slice, y, x); with uneven slices it holds the median step and
    `placement` the truth. `spacing_mm` and `unit` are None where the file does not state them.
    Voxels equal to `padding` lie outside the scanned field: pipelines treat them as air and give
    them back unchanged. `headers` are the pydicom datasets, without pixels, of the series that
    this volume is or derives from: one a slice, or a single one that only lends its patient and
    study. `description` says what was done, for a derived series. `phases` labels the first axis
    of a 4D volume.
    """

    voxels: Stack
    spacing_mm: tuple[float, float, float] | None = None
    unit: Unit | None = None
    placement: Placement | None = None
    padding: float | None = None
    headers: Sequence[Any] = ()
    description: str = ""
    phases: tuple[str, ...] = ()
    format: str = "array"
    notes: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.voxels.shape)

    @property
    def array(self) -> np.ndarray:
        """All voxels, in memory."""
        return np.asarray(self.voxels[:], dtype=np.float32)


@dataclass(frozen=True, kw_only=True, eq=False)
class Mesh:
    """A finite-element mesh, in the units and axes of its file.

    `cells` maps "tetra" and "hexahedron" to node indices in VTK's order. `fields` maps the name of
    each node field to its values at every step, one `(nodes, components)` array a step.
    """

    points: np.ndarray
    cells: Mapping[str, np.ndarray]
    fields: Mapping[str, Sequence[np.ndarray]]
    format: str = "mesh"
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A trained network: a safetensors file and the metadata in its header."""

    path: Path
    metadata: Mapping[str, str]
    format: str = "safetensors"
    notes: tuple[str, ...] = ()


Data: TypeAlias = Scan | Volume | Mesh | Model
Kind: TypeAlias = Literal["scan", "volume", "mesh", "model"]
KINDS: Mapping[Kind, type[Data]] = {"scan": Scan, "volume": Volume, "mesh": Mesh, "model": Model}
D = TypeVar("D", Scan, Volume, Mesh, Model)


@dataclass(frozen=True)
class Inputs:
    """A job's opened inputs, by role."""

    roles: Mapping[str, Sequence[Data]]

    def __contains__(self, role: str) -> bool:
        return bool(self.roles.get(role))

    def every(self, role: str, kind: type[D]) -> list[D]:
        """All inputs in `role`, which may be none."""
        found = [data for data in self.roles.get(role, ()) if isinstance(data, kind)]
        if len(found) != len(self.roles.get(role, ())):
            raise InputError(
                f"The input '{role}' must be a {kind.__name__.lower()}.", f"inputs.{role}"
            )
        return found

    def one(self, role: str, kind: type[D]) -> D:
        """The single input in `role`."""
        found = self.every(role, kind)
        if len(found) != 1:
            raise InputError(
                f"This job needs one input in the role '{role}', and has {len(found)}.",
                f"inputs.{role}",
            )
        return found[0]
