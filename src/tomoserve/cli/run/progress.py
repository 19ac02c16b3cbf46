"""A running job on the terminal: a bar with its convergence, or plain lines in a log."""

import math
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Self

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)

from tomoserve.cli.text import printable

_BARS = "▁▂▃▄▅▆▇█"
_SPARK_WIDTH = 16
_DRAW_EVERY_S = 0.1
_LOG_EVERY_S = 1.0
_CLOCKS = ("iteration", "elapsed_s")


def sparkline(values: Sequence[float]) -> str:
    """`values` as a row of bars, on a logarithmic scale where all are positive."""
    count = min(len(values), _SPARK_WIDTH)
    picked = [values[round(at * (len(values) - 1) / max(count - 1, 1))] for at in range(count)]
    if min(picked) > 0:
        picked = [math.log(value) for value in picked]
    low, span = min(picked), (max(picked) - min(picked)) or 1.0
    return "".join(_BARS[round((value - low) / span * (len(_BARS) - 1))] for value in picked)


class Display:
    """Writes to standard error. Its methods are named as those of a pipeline's `Monitor`."""

    def __init__(self, *, quiet: bool = False) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._quiet = quiet
        self._live = sys.stderr.isatty() and not quiet
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=20),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.fields[curve]}", markup=False),
            console=self._console,
            transient=True,
            disable=not self._live,
        )
        self._task = self._bar.add_task("starting", total=None, curve="")
        self._stage = ""
        self._curves: dict[str, dict[int, float]] = {}
        self._next_point_at = -math.inf
        self._logged_stages: set[str] = set()
        self._warned: set[str] = set()
        self._batch: TaskID | None = None
        self._name = ""

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    def begin(self, name: str, done: int, total: int) -> None:
        """Turn to the job `name` of a batch. Its messages carry that name."""
        if self._batch is None:
            self._batch = self._bar.add_task("", total=total, curve="")
        shown = printable(f"{name} ({done + 1} of {total})")
        self._bar.update(self._batch, description=shown, completed=done)
        self._name, self._curves, self._warned = f"{name}: ", {}, set()

    def fail(self, message: str) -> None:
        """Say why a job of a batch failed."""
        self._console.print(printable(f"Error: {self._name}{message}"), style="red", soft_wrap=True)

    def say(self, line: str) -> None:
        """A line that stays above the bar."""
        if not self._quiet:
            self._console.print(printable(line), soft_wrap=True)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._console.print(
                printable(f"Warning: {self._name}{message}"), style="yellow", soft_wrap=True
            )

    def progress(self, stage: str, done: float, total: float) -> None:
        if stage != self._stage:
            self._stage = stage
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(printable(stage), total=None, curve="")
        if not self._live and self._batch is None and stage not in self._logged_stages:
            self._logged_stages.add(stage)
            self.say(stage)
        self._bar.update(self._task, completed=done, total=total or None)

    def metrics(self, iteration: int, values: Mapping[str, float]) -> None:
        shown = self.record(iteration, values)
        if not shown or time.monotonic() < self._next_point_at:
            return
        self._next_point_at = time.monotonic() + (_DRAW_EVERY_S if self._live else _LOG_EVERY_S)
        if self._live:
            lead = "residual" if "residual" in shown else next(iter(shown))
            curve = f"{lead} {shown[lead]:.3g} {self._spark(lead)}"
            self._bar.update(self._task, curve=printable(curve))
        elif self._batch is None:
            numbers = "  ".join(f"{name} {value:<9.4g}" for name, value in shown.items())
            self.say(f"  {iteration:>5}  {numbers}".rstrip())

    def record(self, iteration: int, values: Mapping[str, float]) -> dict[str, float]:
        """Put a point on the curves, in place of an earlier one, and give the values taken."""
        taken = {
            name: value
            for name, value in values.items()
            if name not in _CLOCKS and isinstance(value, int | float) and math.isfinite(value)
        }
        for name, value in taken.items():
            self._curves.setdefault(name, {})[iteration] = value
        return taken

    def summarise(self) -> None:
        """Leave each curve on the screen, with its first and last value."""
        width = max(map(len, self._curves), default=0)
        for name, points in self._curves.items():
            ends = f"{points[min(points)]:.4g} -> {points[max(points)]:.4g}"
            self.say(f"{name:{width}}  {self._spark(name)}  {ends}")

    def _spark(self, name: str) -> str:
        if not self._console.encoding.startswith("utf"):
            return ""
        return sparkline([value for _, value in sorted(self._curves[name].items())])
