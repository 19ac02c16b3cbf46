"""The `output` part of a job."""

import datetime
import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from tomoserve.data import Inputs, Volume
from tomoserve.errors import InputError
from tomoserve.spec.base import Role, Spec
from tomoserve.spec.bridges import DIGITS, PLAIN, Long, Short, Uid

STUDY = "study"
STUDY_ROLE = Role("volume", required=False)
"""An input of every method: a DICOM series, whose patient and study the result joins."""


def _person(value: str) -> str:
    groups = value.split("=")
    if len(groups) > 3 or any(len(group) > 64 or group.count("^") > 4 for group in groups):
        raise ValueError("Write a name as Family^Given^Middle^Prefix^Suffix, in 64 characters")
    return value


def _date(value: str) -> str:
    try:
        if found := re.fullmatch(r"([12]\d{3})[-./]?(\d\d)[-./]?(\d\d)", value.strip(), re.A):
            return datetime.date(*map(int, found.groups())).isoformat()
    except ValueError:
        pass
    raise ValueError("Write a real date with the year first, as YYYY-MM-DD or YYYYMMDD")


def _time(value: str) -> str:
    pattern = r"([01]\d|2[0-3]|\d(?=:)):?([0-5]\d)(?::?([0-5]\d)(?:\.\d+)?)?"
    if not (found := re.fullmatch(pattern, value.strip(), re.A)):
        raise ValueError("Write a time of day as HH:MM or HH:MM:SS, on the 24-hour clock")
    return f"{found[1]:0>2}:{found[2]}:{found[3] or '00'}"


def _sex(value: object) -> object:
    spelled = str(value).strip().upper()
    return {"MALE": "M", "FEMALE": "F", "OTHER": "O"}.get(spelled, spelled)


Person = Annotated[str, Field(max_length=194), PLAIN, AfterValidator(_person)]
Date = Annotated[str, Field(max_length=16), DIGITS, AfterValidator(_date)]
Time = Annotated[str, Field(max_length=16), AfterValidator(_time)]

Position = Annotated[
    Literal["HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL"],
    BeforeValidator(lambda value: str(value).strip().upper()),
]


class PatientSpec(Spec):
    """Whom a DICOM result is filed under."""

    name: Person | None = None
    """Patient's name, as `Family^Given`."""
    id: Long | None = None
    """Patient ID."""
    birth_date: Date | None = None
    """As YYYY-MM-DD or YYYYMMDD."""
    sex: Annotated[Literal["M", "F", "O"], BeforeValidator(_sex)] | None = None
    """Male, female or other."""


class StudySpec(Spec):
    """The study that a DICOM result is filed in."""

    instance_uid: Uid | None = None
    """Study Instance UID of an existing study. Default: a new study."""
    id: Short | None = None
    """Study ID."""
    accession_number: Short | None = None
    """Accession number of the order."""
    description: Long | None = None
    """Study description."""
    date: Date | None = None
    """As YYYY-MM-DD or YYYYMMDD. Default for a new study: the day of the job."""
    time: Time | None = None
    """As HH:MM or HH:MM:SS."""
    referring_physician: Person | None = None
    """As `Family^Given`."""


class OutputSpec(Spec):
    """The unit of the result, and how it is filed when written as DICOM."""

    water_per_mm: Annotated[float, Field(gt=0)] | None = None
    """Attenuation of water. Where given, a reconstruction comes back in HU instead of 1/mm."""
    patient: PatientSpec | None = None
    """Default: the patient of the input `study`, else of a DICOM input."""
    study: StudySpec | None = None
    """Default: the study of the input `study`, else of a DICOM input, else a new one."""
    patient_position: Position | None = None
    """How the patient lay: head or feet first; supine, prone, or on the right or left side. A
    reconstruction gets the patient's axes from it. Default: that of a DICOM input."""
    series_description: Long | None = None
    """Name of the series in a viewer. Default: what was done."""
    series_number: Annotated[int, Field(ge=1, le=999_999_999)] | None = None
    """Default: 1000 more than that of the source. Each further phase adds 1."""

    def check(self, inputs: Inputs) -> None:
        """Refuse a study that cannot be joined, and a position that the images contradict."""
        self._check_position(inputs)
        if STUDY not in inputs:
            return
        if not len(inputs.one(STUDY, Volume).headers):
            raise InputError(
                "The input 'study' is not DICOM, so it has no study to join. Give a DICOM series, "
                "or state output.patient and output.study instead.",
                "inputs.study",
            )
        if self.patient or self.study:
            raise InputError(
                "The input 'study' already says who the patient is and which study to join. "
                "Remove it, or remove output.patient and output.study.",
                "output.patient" if self.patient else "output.study",
            )

    def _check_position(self, inputs: Inputs) -> None:
        if not self.patient_position:
            return
        for role, held in inputs.roles.items():
            if role == STUDY:  # Another scan, for which the patient may have lain otherwise.
                continue
            for volume in (one for one in held if isinstance(one, Volume) and len(one.headers)):
                stated = volume.headers[0].get("PatientPosition")
                if stated and stated != self.patient_position:
                    raise InputError(
                        f"The input '{role}' states the position {stated}, and its left and right "
                        "follow from that. Remove output.patient_position.",
                        "output.patient_position",
                    )
