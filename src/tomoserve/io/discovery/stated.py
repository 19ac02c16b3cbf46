"""Single numbers and words beside the projections, under the names that a job gives them."""

import math
import posixpath
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomoserve.io.discovery.axes import axis_names
from tomoserve.io.discovery.candidates import Candidate
from tomoserve.io.discovery.names import letters

LONGEST_TEXT = 256
_NUMBERS = (
    "pixel_mm",
    "row_mm",
    "source_to_axis_mm",
    "source_to_detector_mm",
    "axis_column",
    "axis_tilt_deg",
    "centre_row",
    "feed_mm",
    "mid_angle_deg",
    "open_beam",
)
# For each word, the values that it may have, with their other spellings.
_CHOICES = {
    "beam": {"parallel": ("par",), "fan": (), "cone": ("helical", "cbct")},
    "detector": {"flat": ("flatpanel", "planar"), "curved": ("arc", "cylindrical", "equiangular")},
    "signal": {"counts": (), "transmission": (), "line_integrals": ("lineintegral",)},
    "angle_unit": {"deg": ("degree", "degrees"), "rad": ("radian", "radians"), "mrad": ()},
}
_FIELDS = {letters(name): name for name in (*_NUMBERS, *_CHOICES, "axis_order")}
# Names that may mean something else, so that an unknown value under them is no surprise.
_LOOSE = {
    **dict.fromkeys(("geometry", "geometrytype", "beamtype", "beamshape"), "beam"),
    **dict.fromkeys(("detectortype", "detectorshape"), "detector"),
    **dict.fromkeys(("angleunits", "anglesunit", "anglesunits", "thetaunit"), "angle_unit"),
    **dict.fromkeys(("thetaunits", "unit", "units"), "angle_unit"),
}


def field_named(key: str) -> str | None:
    """What a variable of this name states, in any spelling."""
    name = letters(posixpath.basename(key)).replace("center", "centre")
    return _FIELDS.get(name) or _LOOSE.get(name)


def as_text(file: str, key: str, format: str, text: str) -> Candidate:
    """A word that a file holds beside its arrays."""
    text = text[:LONGEST_TEXT].strip("\0 \t\r\n")
    return Candidate(file=file, key=key, stack=np.zeros(0), format=format, text=text)


@dataclass
class Stated:
    """`fields` has the usable values by name. `notes` name the others."""

    fields: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def stated(others: Sequence[Candidate]) -> Stated:
    """What `others` state. Of two values for one field, the first holds."""
    found = Stated()
    for other in others:
        if not (name := field_named(other.key)) or other.long_axes or other.text == "":
            continue
        if (value := _number(other) if name in _NUMBERS else _word(name, other.text)) is not None:
            found.fields.setdefault(name, value)
        # In NeXus, `signal` is a number.
        elif (
            other.text
            and not other.text.isdigit()
            and letters(posixpath.basename(other.key)) not in _LOOSE
        ):
            wanted = f"one of {', '.join(_CHOICES[name])}" if name in _CHOICES else "usable"
            found.notes += (f"{other.name} is not {wanted}, and was passed over.",)
    return found


def _number(found: Candidate) -> float | None:
    try:
        value = float(found.text.replace(",", ".") if found.text else found.stack[...].item())
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _word(name: str, text: str | None) -> str | None:
    if name == "axis_order":
        return text if text and axis_names(text, "scan") else None
    given = letters(text or "").removesuffix(name)
    choices = _CHOICES[name].items()
    return next((word for word, others in choices if given in (letters(word), *others)), None)
