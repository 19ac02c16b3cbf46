"""A job in this process."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tomoserve import io
from tomoserve.cli.run.arguments import Outputs
from tomoserve.cli.run.progress import Display
from tomoserve.runtime import local
from tomoserve.runtime.contract import Monitor
from tomoserve.spec.job import Job


class _Shown(Monitor):
    def __init__(self, display: Display) -> None:
        self._display = display

    def progress(self, stage: str, done: float, total: float) -> None:
        self._display.progress(stage, done, total)

    def metrics(self, iteration: int, values: Mapping[str, float]) -> None:
        self._display.metrics(iteration, values)

    def warn(self, message: str) -> None:
        self._display.warn(message)


def run(
    job: Job, inputs: Mapping[str, list[list[Path]]], outputs: Outputs, display: Display
) -> tuple[Mapping[str, Any], list[str]]:
    """Write the job's results, and give its report and the names of its further results."""
    opened = {
        role: groups if job.role(role).several else groups[0] for role, groups in inputs.items()
    }
    output = local.Output(outputs.result, outputs.format)
    result = local.run_watched(opened, job, _Shown(display), output)
    for row in result.metrics:  # those of the whole job, where the live ones were of one part
        display.record(int(row["iteration"]), row)
    warnings = output.losses
    for name, path in outputs.wanted(result.artefacts).items():
        if isinstance(artefact := result.artefacts[name], Path):
            shutil.copyfile(artefact, path)
        else:
            warnings += io.write(artefact, path)
    for message in (*result.report["warnings"], *warnings):
        display.warn(message)
    return result.report, list(result.artefacts)
