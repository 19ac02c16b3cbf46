"""What every part of a job, and every method, has in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import BaseModel, ConfigDict, Field

from tomoserve.data import Inputs, Kind

if TYPE_CHECKING:
    from tomoserve.spec.job import Job

Length = Annotated[float, Field(ge=1e-9, le=1e9)]
Coordinate = Annotated[float, Field(ge=-1e9, le=1e9)]
MAX_ITERATIONS = 100_000


class Spec(BaseModel):
    """Immutable, finite, and strict about unknown fields.

    A field's docstring is its help in the OpenAPI page, the web form and the parameter reference.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


@dataclass(frozen=True)
class Role:
    """One input of a method."""

    kind: Kind
    required: bool = True
    several: bool = False


@dataclass(frozen=True)
class Demand:
    """What a job asks of a worker, estimated from headers alone."""

    output_shape: tuple[int, ...]
    memory_bytes: int
    """Peak memory of the smallest part that the job can be cut into."""


class Method(Spec):
    """Parameters of a method. The module of the same name in `pipelines` runs it."""

    roles: ClassVar[Mapping[str, Role]]
    """The inputs it takes. The first is the role of an input given without one."""
    basic: ClassVar[tuple[str, ...]] = ()
    """Fields that a form shows without unfolding."""
    requires: ClassVar[Mapping[str, str]] = {}
    """Optional modules it needs on a worker, each with the extra that installs it."""

    name: str

    def check(self, job: "Job", inputs: Inputs) -> Demand:
        """Raise `InputError` for what can be refused before any work, and size the job."""
        raise NotImplementedError
