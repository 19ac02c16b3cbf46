"""What each step leaves in the file store for the next, and for the user."""

import json
import math
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ConfigDict, ValidationError

from tomoserve import __version__, io
from tomoserve.data import Scan, Stack, Volume
from tomoserve.io.formats.npy import open_stack
from tomoserve.io.upload.files import File
from tomoserve.runtime.contract import Plan
from tomoserve.service.jobs.results import Slabs
from tomoserve.service.storage.records import FORMAT_VERSION, Record, ResultSummary
from tomoserve_worker.steps.parts import join_parts


class Notes(Record):
    """What a step had to say, for the report."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    device: str
    rows: dict[int, dict[str, float]]
    warnings: list[str]
    findings: dict[str, Any] = {}


Kept = TypeVar("Kept", bound=Notes)


class Planned(Notes):
    """The notes of `prepare`."""

    plan: Plan
    release: str = __version__


class ScratchLost(Exception):
    """What earlier steps left is missing or unusable, as after a restore or an upgrade."""


def load_plan(path: Path) -> Planned:
    """Refuses an earlier release's plan: one result is never the work of two."""
    planned = load_notes(Planned, path)
    if _numbers(planned.release) < _numbers(__version__):
        raise ScratchLost
    return planned


def load_notes(kind: type[Kept], path: Path) -> Kept:
    try:
        return kind.model_validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError) as error:
        raise ScratchLost from error


def _numbers(release: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", release)[:3]]


def plain(value: Any) -> Any:
    """`value` as strict JSON holds it: NumPy's types as Python's, and None for what is infinite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def slabs_of(plan: Plan) -> Slabs:
    return Slabs(shape=plan.shape, axis=plan.axis, parts=plan.parts)


def assemble(plan: Plan, parts: Sequence[Path], folder: Path, check: Callable[[], None]) -> Stack:
    """Join the parts into the result's array, and open it unread."""
    path = folder / "data" / io.stored.ARRAY
    path.parent.mkdir(parents=True)
    join_parts(parts, plan.shape, plan.axis, path, check)
    return open_stack(File.on_disk(path), io.ReadLimits(max_bytes=1 << 62))


def save_result(
    folder: Path,
    data: Volume | Scan,
    plan: Plan,
    *,
    work: Path,
    report: Mapping[str, Any],
    metrics: Sequence[Mapping[str, float]],
) -> ResultSummary:
    """Complete the folder that `assemble` began."""
    io.stored.save(data, folder / "data")
    # From the stored copy, since saving may have replaced the file that `data` reads.
    stored = io.stored.load(folder / "data")
    io.png.write(stored, folder / "preview.png")
    for name, file in plan.artefacts.items():
        source, target = work / file, folder / "artefacts" / name / Path(file).name
        target.parent.mkdir(parents=True)
        # Copied, not linked: a worker that has lost its lease may still write to `work`.
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target)
    (folder / "report.json").write_text(json.dumps(plain(report)))
    curves = {"version": FORMAT_VERSION, "rows": plain(metrics)}
    (folder / "metrics.json").write_text(json.dumps(curves))
    (folder / "slabs.json").write_text(slabs_of(plan).model_dump_json())
    if isinstance(stored, Scan):
        return ResultSummary(
            kind="scan", shape=stored.projections.shape, artefacts=tuple(plan.artefacts)
        )
    return ResultSummary(
        kind="volume",
        shape=stored.shape,
        unit=stored.unit,
        spacing_mm=stored.spacing_mm,
        phases=stored.phases,
        artefacts=tuple(plan.artefacts),
    )
