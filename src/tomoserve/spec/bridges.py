"""The parts of a job that involve a PACS. A job names a peer; only the settings hold addresses."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tomoserve.spec.base import Spec

PeerName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]*$", max_length=64)]
Uid = Annotated[str, Field(pattern=r"^[0-9]+(\.[0-9]+)*$", max_length=64)]


def _plain(value: str) -> str:
    if re.search(r"[\\\x00-\x1f\x7f-\x9f]", value):
        raise ValueError("DICOM text cannot hold a backslash or a control character")
    return value.strip()


def _digits(value: object) -> object:
    return str(value) if type(value) is int else value


DIGITS, PLAIN = BeforeValidator(_digits), AfterValidator(_plain)
Short = Annotated[str, Field(max_length=16), DIGITS, PLAIN]
Long = Annotated[str, Field(max_length=64), DIGITS, PLAIN]


class PullSpec(Spec):
    """A series to fetch from a peer before the job runs."""

    peer: PeerName
    """Name of the peer in the service's settings."""
    accession_number: Long | None = None
    """Accession number of the study, in place of its UID."""
    patient_id: Long | None = None
    """Patient ID that the study must have, for an archive whose accession numbers recur."""
    study_uid: Uid | None = None
    """Study Instance UID."""
    series_uid: Uid | None = None
    """Series Instance UID. Default: the study's one CT series."""
    series_number: int | None = None
    """Series Number, to choose among several."""

    @property
    def needs_search(self) -> bool:
        """Whether the peer must be asked which series this is."""
        narrowed = self.accession_number or self.patient_id or self.series_number is not None
        return bool(narrowed) or not self.series_uid

    @model_validator(mode="after")
    def _names_a_study(self) -> Self:
        if not (self.accession_number or self.study_uid):
            raise ValueError("Give the study's accession_number or its study_uid")
        return self
