"""The `read` and `preprocess` parts of a job."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from tomoserve.errors import InputError
from tomoserve.spec.base import Spec

Name = Annotated[str, Field(min_length=1, max_length=256)]


class RawSpec(Spec):
    """What a file without a header holds."""

    shape: Annotated[
        list[Annotated[int, Field(ge=1, le=1 << 40)]], Field(min_length=1, max_length=4)
    ]
    """The sizes of one file's axes, slowest first: `[row, column]` for one image a file."""
    dtype: Name
    """Type of the values, such as `uint16` or `float32`. Little-endian, unless written as
    `uint16be` or `>u2`."""
    offset: Annotated[int, Field(ge=0, le=1 << 40)] = 0
    """Bytes to skip at the start of each file."""


class ReadSpec(Spec):
    """Choices for a file that can be read in more than one way."""

    array: Name | None = None
    """Name of the array to take from a file that holds several."""
    axis_order: Name | None = None
    """What the file's axes are, such as `row,view,column` or `column,view`. Default:
    `view,row,column`."""
    series: Name | None = None
    """Series Instance UID or series number, where DICOM files hold several series."""
    phase: Annotated[int, Field(ge=0)] | None = None
    """Which phase of a 4D volume to take, counted from 0."""
    raw: RawSpec | None = None
    """The shape and type of files that have no header."""


def choice_at_fault(error: InputError, role: str) -> str | None:
    """The job's field for the choice that a reader blames. A reader does not know its role."""
    return f"read.{role}.{error.field}" if error.field in ReadSpec.model_fields else None


Coefficients = Annotated[
    list[Annotated[float, Field(ge=-1e6, le=1e6)]], Field(min_length=1, max_length=8)
]


class PreprocessSpec(Spec):
    """How detector readings become line integrals."""

    signal: Literal["auto", "counts", "transmission", "line_integrals"] = "auto"
    """What the values are."""
    open_beam: Annotated[float, Field(gt=0)] | None = None
    """Reading of an unattenuated ray, for counts without flats. Default: estimated from air."""
    rings: Literal["auto"] | bool = "auto"
    """Suppress ring artefacts, as stripes in the sinogram. Default: for measured counts and
    transmission, and for line integrals that show stripes."""
    ring_strength: Annotated[float, Field(ge=0, le=10)] = 1.0
    """How hard rings are suppressed. Above 1, fainter and wider stripes go too, at more risk to the
    object; below 1, only the clearest; at 0, none."""
    zingers: Literal["auto"] | bool = "auto"
    """Replace bright outliers that last for one view. Default: all of them where a sample of the
    scan shows some, and otherwise only those brighter than the open beam."""
    flux: Literal["auto"] | bool = "auto"
    """Flux normalisation: give each view its own beam level, from the air beside the object.
    Default: where the beam drifts, or differs from that of the flats."""
    binning: Annotated[int, Field(ge=1, le=64)] = 1
    """Bin n x n detector pixels into one, for a smaller and less noisy result. The
    `geometry` is still stated in the detector's own pixels."""
    beam_hardening: Literal["auto"] | Coefficients | None = None
    """Correct the cupping that a polychromatic beam causes. `auto` fits the correction from the
    scan. A list `[a, b, c]` turns each line integral p into `a p + b p² + c p³`; it may start with
    the constant term, 0. Default: no correction."""

    @field_validator("beam_hardening", mode="before")
    @classmethod
    def _switch_hardening(cls, given: Any) -> Any:
        return ("auto" if given else None) if isinstance(given, bool) else given

    @field_validator("beam_hardening")
    @classmethod
    def _start_with_linear_term(cls, given: Any) -> Any:
        if not isinstance(given, list):
            return given
        terms = given[1:] if given[0] == 0 else given
        if not terms or terms[0] <= 0:
            raise ValueError(
                "give the coefficients of p, p², p³ in that order; that of p is positive"
            )
        return terms
