"""The `output` part of a job."""

from typing import Annotated

from pydantic import Field

from tomoserve.spec.base import Spec


class OutputSpec(Spec):
    """The unit of the result."""

    water_per_mm: Annotated[float, Field(gt=0)] | None = None
    """Attenuation of water. Where given, a reconstruction comes back in HU instead of 1/mm."""
