"""The parts of a job that involve a peer. A job names a peer; only the settings hold addresses."""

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


def _inside(path: str) -> str:
    """A path as people type it, with `/` between its steps. A last one is kept."""
    path = path.replace("\\", "/")
    steps = [step for step in path.split("/") if step not in ("", ".")]
    if ".." in steps or re.match(r"/|[A-Za-z]:/|[A-Za-z0-9]+://", path):
        raise ValueError("Give a path within the peer, such as scans/a.h5, with no / first or '..'")
    if re.search(r"[\x00-\x1f\x7f]", path):
        raise ValueError("A path cannot hold a control character")
    return "/".join(steps) + ("/" if steps and path.endswith("/") else "")


def _template(path: str) -> str:
    if re.search(r"[{}]", re.sub(r"\{(name|id)\}", "", path)):
        raise ValueError("Only {name} and {id} are filled in")
    return path


DIGITS, PLAIN = BeforeValidator(_digits), AfterValidator(_plain)
Short = Annotated[str, Field(max_length=16), DIGITS, PLAIN]
Long = Annotated[str, Field(max_length=64), DIGITS, PLAIN]
_Path = Annotated[str, Field(max_length=1024), DIGITS, AfterValidator(_inside)]
PeerPath = Annotated[_Path, AfterValidator(lambda path: path.rstrip("/"))]
ResultPath = Annotated[_Path, AfterValidator(_template)]


class PullSpec(Spec):
    """A series, a file or a folder to fetch from a peer before the job runs."""

    peer: PeerName
    """Name of the peer in the service's settings."""
    path: PeerPath | None = None
    """For a `folder` or an `s3` peer: a file or a folder within it."""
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
        if self.path is not None:
            if self.model_dump(exclude={"peer", "path"}, exclude_none=True):
                raise ValueError("With a path, leave out the other fields; `read` picks a series")
        elif not (self.accession_number or self.study_uid):
            raise ValueError("Give the study's accession_number or its study_uid, or a path")
        return self
