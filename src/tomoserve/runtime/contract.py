"""What a pipeline is, and what whoever runs it provides.

A job runs in three steps, in one process or spread over workers:

1. `prepare`, once, decides everything that the parts must agree on;
2. `compute`, once for each part, in any order and on any host;
3. `finish`, once, labels the assembled array.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Literal, Protocol, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from tomoserve.arrays import Array
from tomoserve.data import Inputs, Scan, Stack, Volume
from tomoserve.spec.base import Method
from tomoserve.spec.job import Job


class Plan(BaseModel):
    """The outcome of `prepare`. It crosses between processes as JSON."""

    model_config = ConfigDict(frozen=True)

    job: Job
    """The job with every value filled in."""
    shape: tuple[int, ...]
    """Shape of the float32 result."""
    parts: list[tuple[int, int]]
    """Start and stop of each part along `axis`. Together they tile it."""
    axis: int = 0
    any_cut: bool = False
    """Whether `compute` takes any range along `axis`, and gives the values of the whole for it."""
    labelled_early: bool = False
    """Whether `finish` may also be called before any part, with no findings, and then gives the
    same labels without reading the result. Its file can then be written as the parts come."""
    memory_bytes: int = 0
    """What its smallest part needs, where that depends on the data and not only on headers."""
    findings: dict[str, Any] = {}
    """What was learnt from the data. Goes into the report."""
    shared: dict[str, Any] = {}
    """Small values that the parts need and the report does not."""
    artefacts: dict[str, str] = {}
    """Further results by name, each a file or a stored volume in the context's folder."""
    combine: dict[str, Literal["sum", "mean", "rms", "max", "decibel"]] = {}
    """How each metric of the parts joins into one curve. Means are weighted by part size, and are
    the default; `elapsed_s` takes the maximum."""
    stated: dict[str, Any] = {}
    """The settings as the job stated them, before any was filled in. Goes into the report."""
    inner: list["Plan"] = []
    """For `grid.slices`, the plan of the whole grid; for a sweep, the plan of each value."""
    folder: Path = Field(default=Path(), exclude=True)
    """The context's folder. It is set for each step, since hosts may mount it at other paths."""


@dataclass(frozen=True)
class PartResult:
    """The outcome of `compute`: a host array, and JSON values for `finish`."""

    array: np.ndarray
    findings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """The outcome of `finish`. `findings` join those of the plan in the report."""

    data: Volume | Scan
    findings: dict[str, Any] = field(default_factory=dict)


class Monitor:
    """Where a running pipeline reports. This one listens to nothing.

    Any call may raise `Cancelled`, so a pipeline makes one at least every few seconds.
    """

    def progress(self, stage: str, done: float, total: float) -> None:
        """`done` of `total` steps of `stage` are finished, within this part."""

    def metrics(self, iteration: int, values: Mapping[str, float]) -> None:
        """One point of the convergence curves."""

    def preview(self, image: Callable[[], Array]) -> None:
        """Offer the current 2D image. `image` is called only when one is wanted."""

    def warn(self, message: str) -> None:
        """Something the user should know. Never holds patient details; repeats are dropped."""

    def checkpoint(self, state: Callable[[], Mapping[str, Array]]) -> None:
        """Offer the state to resume this step from. `state` is called only when one is due."""

    def restore(self) -> Mapping[str, np.ndarray] | None:
        """The last checkpoint of this step, where an earlier attempt left one."""
        return None


@dataclass(frozen=True, kw_only=True)
class Context:
    """The resources of one step."""

    folder: Path
    """Files written here by a step are seen by every later step of the job."""
    device: str = "cpu"
    """`cpu`, `cuda` or `cuda:N`; never `auto`."""
    spare_devices: tuple[str, ...] = ()
    """Other devices of this host, over which a job that cannot be cut may split its views."""
    memory_bytes: int = 4 << 30
    """What one part may use."""
    device_bytes: float = math.inf
    """What one part may hold on a GPU. After that has run out of memory, 0: as little as it can."""
    workers: int = 1
    """How many parts can run at once. Results never depend on this or on `memory_bytes`."""
    monitor: Monitor = field(default_factory=Monitor)
    examined: Plan | None = None
    """In a sweep, an earlier plan whose decisions about the scan hold for this job too."""
    decisions: dict[str, Any] | None = None
    """Where trial slices of the same inputs keep what they decided about them, for each other."""

    @property
    def part_bytes(self) -> int:
        """What a part may use that is held both on the host and on the device."""
        return int(min(self.memory_bytes, self.device_bytes))


class Pipeline(Protocol):
    """The three functions of a method's module."""

    def prepare(self, job: Job, inputs: Inputs, context: Context) -> Plan: ...

    def compute(
        self, plan: Plan, inputs: Inputs, part: tuple[int, int], context: Context
    ) -> PartResult: ...

    def finish(
        self,
        plan: Plan,
        inputs: Inputs,
        result: Stack,
        findings: Sequence[Mapping[str, Any]],
        context: Context,
    ) -> Outcome: ...


def pipeline_of(method: type[Method]) -> Pipeline:
    """What runs the method. This imports it."""
    package, _, _ = method.__module__.rpartition(".")
    return cast(Pipeline, resolve_name(method.pipeline or f"{package}.pipeline"))


def pipeline_for(job: Job) -> Pipeline:
    """What runs the job's method."""
    return pipeline_of(type(job.method))
