"""What a model file says about its network. Anyone may have written it, so all of it is checked."""

import json
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, ValidationError, model_validator

from tomoserve.data import Model, Unit
from tomoserve.errors import InputError
from tomoserve.spec.base import Spec

FORMAT_VERSION = 1
TILE = 1024
"""Side of the tiles in which a large slice is computed. Fixed, so results are too."""
MAX_FACTOR = 16
# One key, because safetensors writes several in an order that changes from run to run.
_KEY = "tomoserve.sr"
_CARD_CHARACTERS = 4096

Factor = Annotated[int, Field(ge=2, le=MAX_FACTOR)]
Slices = Annotated[int, Field(ge=1, le=15)]
Depth = Annotated[int, Field(ge=1, le=200)]


class Design(Spec):
    """The shape of a network, and the grid that it works on."""

    variant: Literal["A", "B"]
    factor: Factor
    slices: Slices
    network: Literal["msd", "unet"]
    depth: Depth | None = None
    dilations: Annotated[int, Field(ge=1, le=10)] = 10

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.slices % 2 == 0 or (self.depth is None) != (self.network == "unet"):
            raise ValueError("slices must be odd, and only an msd network has a depth")
        return self

    @property
    def scale(self) -> int:
        """How much finer the output is than the input."""
        return self.factor if self.variant == "A" else 1

    def tile_bytes(self, height: int, width: int) -> int:
        """Memory for the channels of one tile of an output slice of that size."""
        side = TILE + (self.depth or 8) * (self.dilations + 1)
        channels = 4 * self.slices + 2 * self.scale + (self.depth or 120) + 9
        return 4 * channels * min(height, side) * min(width, side)


class Card(Spec):
    """A design, and the values that it was trained on: it sees `middle +- half_range` as +-1."""

    version: Literal[1] = 1
    design: Design
    middle: Annotated[float, Field(ge=-1e30, le=1e30)]
    half_range: Annotated[float, Field(ge=1e-30, le=1e30)]
    unit: Unit | None = None
    spacing_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None

    def normalise(self, values: np.ndarray) -> np.ndarray:
        """`values`, changed in place to what the network sees."""
        values -= np.float32(self.middle)
        values /= np.float32(self.half_range)
        return values

    def restore(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `normalise`, also in place."""
        values *= np.float32(self.half_range)
        values += np.float32(self.middle)
        return values

    def metadata(self) -> dict[str, str]:
        """The card as the metadata of a safetensors file."""
        return {_KEY: self.model_dump_json()}


def read_card(model: Model) -> Card:
    """The card of `model`, or an `InputError`."""
    text = model.metadata.get(_KEY, "")
    try:
        stated = json.loads(text[:_CARD_CHARACTERS])
        version = stated["version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise unusable("it was not written by the sr method") from None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"The model's format is newer than version {FORMAT_VERSION}, the one that this "
            "tomoserve reads. Upgrade tomoserve.",
            "inputs.model",
        )
    try:
        return Card.model_validate(stated)
    except ValidationError as error:
        names = Card.model_fields | Design.model_fields
        known = [step for step in error.errors()[0]["loc"] if step in names]
        raise unusable(f"its {known[-1] if known else 'description'} is not valid") from None


def unusable(reason: str) -> InputError:
    """The refusal of a model file."""
    return InputError(
        f"The model cannot be used: {reason}. Give the 'model' result of an sr job, unchanged.",
        "inputs.model",
    )
