"""The records kept in Redis, as Python sees them. Times are stored in milliseconds since 1970."""

import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Generic, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, ConfigDict, Json, field_validator

from tomoserve.errors import TomoserveError

FORMAT_VERSION = 1
State: TypeAlias = Literal["queued", "running", "succeeded", "failed", "cancelled"]
STATES: tuple[State, ...] = ("queued", "running", "succeeded", "failed", "cancelled")
FINAL_STATES = STATES[2:]
_ID = re.compile(r"(ds|job)_[0-9a-f]{24}")
Item = TypeVar("Item")


def new_id(prefix: Literal["ds", "job"]) -> str:
    return f"{prefix}_{secrets.token_hex(12)}"


def is_id(text: str, prefix: Literal["ds", "job"]) -> bool:
    """Whether `text` can be an id, and so is safe in a path and in a key."""
    return text.startswith(prefix) and _ID.fullmatch(text) is not None


def check_version(version: int, what: str, newest: int = FORMAT_VERSION) -> None:
    """Refuse what a later release wrote, instead of misreading it."""
    if version > newest:
        raise TomoserveError(
            f"{what} has format {version}, and this release reads up to {newest}. "
            "Upgrade tomoserve."
        )


class Record(BaseModel):
    """Fields that a record does not know are passed over, so releases can overlap."""

    model_config = ConfigDict(frozen=True)

    version: int = FORMAT_VERSION

    @field_validator("version")
    @classmethod
    def _readable(cls, version: int) -> int:
        check_version(version, "A record")
        return version


class DatasetRecord(Record):
    """A folder of uploaded files."""

    id: str
    owner: str
    created: datetime
    name: str = ""
    files: int
    bytes: int
    details: Json[dict[str, Any]]
    """What its creator read from the files."""


class Failure(BaseModel):
    detail: str
    field: str | None = None


class ResultSummary(BaseModel):
    kind: Literal["volume", "scan"]
    shape: tuple[int, ...]
    unit: str | None = None
    spacing_mm: tuple[float, ...] | None = None
    phases: tuple[str, ...] = ()
    artefacts: tuple[str, ...] = ()


class JobRecord(Record):
    """A job and how far it has come."""

    id: str
    owner: str
    state: State
    method: str
    label: str = ""
    input_name: str = ""
    """The name of the dataset that it started from."""
    created: datetime
    started: datetime | None = None
    finished: datetime | None = None
    stage: str | None = None
    progress: float = 0.0
    queue_position: int | None = None
    """Of a queued job among those that need the same kind of worker; 1 is next."""
    parts: int = 0
    parts_done: int = 0
    error: Json[Failure] | None = None
    warnings: Json[list[str]] = []
    result: Json[ResultSummary] | None = None
    job: Json[dict[str, Any]] | None = None
    """As submitted. Left out of lists."""
    memory: int = 0
    """Bytes that its smallest part needs."""
    deliveries: Json[dict[str, Any]] = {}
    planned: datetime | None = None
    plan_token: str | None = None
    """The attempt whose plan counts."""
    result_token: str | None = None
    """The attempt whose result counts."""

    @property
    def name(self) -> str:
        return self.label or self.input_name

    @property
    def ended(self) -> bool:
        return self.state in FINAL_STATES

    @property
    def seconds_left(self) -> float | None:
        """Extrapolated from the progress since the job was planned."""
        if self.state != "running" or self.planned is None or self.progress < 0.01:
            return None
        spent = max(0.0, (datetime.now(UTC) - self.planned).total_seconds())
        return round(spent * (1 - self.progress) / self.progress, 1)


class WorkerRecord(Record):
    """One computing process."""

    id: str
    host: str
    pid: int
    device: str
    description: str = ""
    threads: int = 1
    memory_bytes: int
    modules: tuple[str, ...] = ()
    """The optional modules that it can import."""
    state: Literal["idle", "busy", "draining", "gone"] = "idle"
    job: str | None = None
    seen: datetime | None = None


@dataclass(frozen=True)
class Page(Generic[Item]):
    """Records, newest first. `next` is the cursor of the following page."""

    items: list[Item]
    next: str | None
