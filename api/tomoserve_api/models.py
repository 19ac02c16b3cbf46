"""The JSON that the routes answer with. These names and fields are public."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from tomoserve.data import Kind
from tomoserve.methods.registry import METHODS
from tomoserve.service.bridges.deliveries import Delivery
from tomoserve.service.bridges.deliveries import of as deliveries_of
from tomoserve.service.storage.records import (
    DatasetRecord,
    Failure,
    JobRecord,
    ResultSummary,
    State,
)


class View(BaseModel):
    """Built from a record's attributes of the same names, so nothing else leaks out."""

    model_config = ConfigDict(
        from_attributes=True,
        use_attribute_docstrings=True,
        json_schema_serialization_defaults_required=True,
    )


class Content(View):
    """What was read from a dataset's files."""

    kind: Kind
    format: str
    shape: list[int] | None
    dtype: str | None
    stated: dict[str, Any]
    """What the files say about geometry, spacing and units."""
    notes: list[str]


class Dataset(View):
    """Uploaded files."""

    id: str
    name: str
    created: datetime
    files: int
    bytes: int
    kind: Kind | None
    """A guess for a bare array. Null until an ambiguity is settled."""
    content: Content | None
    ambiguity: str | None
    """Why the files can be read in several ways."""
    choice: str | None
    """The field under a job's `read` that settles it with one of the `candidates`."""
    candidates: list[str]
    methods: list[str]
    """The methods that take it, the likeliest first."""

    @classmethod
    def of(cls, record: DatasetRecord, details: dict[str, Any] | None = None) -> "Dataset":
        details = record.details if details is None else details
        content = details.get("content")
        kinds = details.get("kinds") or ([content["kind"]] if content else [])
        return cls(
            **record.model_dump(include={"id", "name", "created", "files", "bytes"}),
            kind=content["kind"] if content else None,
            content=content,
            ambiguity=details.get("ambiguity"),
            choice=details.get("choice"),
            candidates=details.get("candidates", []),
            methods=list(dict.fromkeys(name for kind in kinds for name in _methods_for(kind))),
        )


def _methods_for(kind: Kind) -> list[str]:
    """Those that need such data. A method that needs no role in particular takes any of its."""
    fitting = []
    for name, method in METHODS.items():
        needed = [role for role in method.roles.values() if role.required]
        if any(role.kind == kind for role in needed or method.roles.values()):
            fitting.append(name)
    return fitting


class Listing(View):
    next: str | None
    """The `cursor` of the following page, or null on the last."""


class DatasetList(Listing):
    items: list[Dataset]


class JobSummary(View):
    """A job and how far it has come."""

    id: str
    state: State
    method: str
    label: str
    name: str
    """The label, or else the name of the dataset that it started from."""
    created: datetime
    started: datetime | None
    finished: datetime | None
    stage: str | None
    progress: float
    """From 0 to 1."""
    queue_position: int | None
    """While it is queued; 1 is next."""
    seconds_left: float | None
    """An estimate, while it runs."""
    error: Failure | None
    """Why it failed."""
    warnings: list[str]
    result: ResultSummary | None


class JobStatus(JobSummary):
    """A job, how far it has come, and what was asked."""

    job: dict[str, Any]
    """As submitted, with uploaded files as dataset ids."""
    deliveries: list[Delivery]

    @classmethod
    def of(cls, record: JobRecord) -> "JobStatus":
        known = {
            "name": record.name,
            "seconds_left": record.seconds_left,
            "deliveries": deliveries_of(record),
        }
        return cls.model_validate(vars(record) | known)


class JobList(Listing):
    items: list[JobSummary]


class Slab(View):
    """Indices `start` up to `stop` of the result."""

    index: int
    start: int
    stop: int
    finished: bool


class SlabList(View):
    """How a result is cut. Empty before the job is planned."""

    shape: list[int] | None = None
    axis: int = 0
    slabs: list[Slab] = []


class Caption(View):
    """What a viewer writes beside images. The texts are empty unless they are DICOM."""

    placed: bool = False
    """Whether the images have a place in space, so that their last slice belongs on top."""
    irregular: bool = False
    """Whether the slices are tilted or unevenly spaced, so that lengths across them are off."""
    directions: list[str] = []
    """Where in the patient the slice, row and column numbers rise to, such as S, P and L."""
    patient_name: str = ""
    patient_id: str = ""
    study_date: str = ""
    series_number: str = ""
    series_description: str = ""


class InputRole(View):
    name: str
    kind: Kind
    required: bool
    several: bool


class MethodInfo(View):
    name: str
    description: str
    roles: list[InputRole]
    basic: list[str]
    """The fields that most users set."""
    available: bool
    reason: str | None
    """Why no worker can run it."""


class Worker(View):
    """One computing process."""

    id: str
    host: str
    device: str
    description: str
    threads: int
    memory_bytes: int
    state: Literal["idle", "busy", "draining"]
    seen: datetime | None


class WorkerList(View):
    items: list[Worker]
    queued: int
    """Jobs of all owners."""
    running: int


class SampleInfo(View):
    name: str
    title: str
    description: str
    method: str


class SampleList(View):
    items: list[SampleInfo]


class SampleJob(View):
    job: dict[str, Any]
    """Ready for `POST /v1/jobs`."""
    datasets: list[Dataset]
