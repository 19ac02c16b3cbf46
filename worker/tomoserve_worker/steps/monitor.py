"""The monitor that a worker hands to a pipeline: it streams, cancels and keeps checkpoints."""

import json
import threading
import time
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from tomoserve import io
from tomoserve.arrays import Array, to_host
from tomoserve.runtime.contract import Monitor
from tomoserve.service.errors import StorageFull
from tomoserve.service.jobs.leases import Lease, LeaseLost
from tomoserve.service.storage.records import FORMAT_VERSION
from tomoserve.service.storage.store import replacing
from tomoserve_worker.steps.reporter import HandBack, Reporter

_FIRST_PREVIEW_S = 0.2
_PREVIEW_S = 1.0
# Previews and checkpoints each take at most this share of a step's time.
_OVERHEAD = 0.05
_NOTES = "tomoserve-notes"


def is_streamed(iteration: int) -> bool:
    """Every iteration up to 255, then 128 for each doubling: a curve's events stay few."""
    return iteration % (1 << max(0, iteration.bit_length() - 8)) == 0


class StepMonitor(Monitor):
    """`rows` and `warnings` hold all that the step has said, earlier attempts included."""

    def __init__(self, lease: Lease, reporter: Reporter, leaving: threading.Event) -> None:
        self.rows: dict[int, dict[str, float]] = {}
        self.warnings: dict[str, None] = {}
        self.share = 0.0
        """The share of the whole job that this step is."""
        self._lease = lease
        self._reporter = reporter
        self._leaving = leaving
        self._folder = lease.service.store.job(lease.job.id)
        self._checkpoint = self._folder.checkpoint(lease.step, lease.job.plan_token)
        self._checkpoint_s = lease.service.settings.checkpoint_s
        self._next_checkpoint = time.monotonic() + self._checkpoint_s
        self._next_preview = time.monotonic() + _FIRST_PREVIEW_S
        self._own_preview = 0
        self._calls_left = 0

    def progress(self, stage: str, done: float, total: float) -> None:
        self.check()
        fraction = min(1.0, max(0.0, done / total)) if total > 0 else 0.0
        report = {"stage": stage, "done": float(done), "total": float(total)}
        self._reporter.update(progress=report, share=self.share * fraction)

    def metrics(self, iteration: int, values: Mapping[str, float]) -> None:
        self.check()
        row = self.rows[int(iteration)] = {name: float(value) for name, value in values.items()}
        if is_streamed(int(iteration)):
            self._reporter.row(int(iteration), row)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings[message] = None
            self._reporter.warn(message)

    def preview(self, image: Callable[[], Array]) -> None:
        self.check()
        if time.monotonic() >= self._next_preview:
            self.show(image)

    def show(self, image: Callable[[], Array]) -> None:
        """Publish a preview now, unless another part has just done so."""
        began = time.monotonic()
        if self._shown_by_another():
            return
        with suppress(StorageFull):
            with replacing(self._folder.preview, durable=False) as draft:
                draft.write_bytes(io.png.png(to_host(image())))
            self._own_preview = self._folder.preview.stat().st_mtime_ns
            step = self._lease.step
            self._reporter.event("preview", {"part": int(step) if step.isdigit() else None})
        self._next_preview = _next_time(began, _PREVIEW_S)

    def checkpoint(self, state: Callable[[], Mapping[str, Array]]) -> None:
        self._calls_left = 16
        self.check()
        began = time.monotonic()
        leaving = self._leaving.is_set()
        if leaving or began >= self._next_checkpoint:
            arrays = {name: to_host(_as_array(value)) for name, value in state().items()}
            notes = {"version": FORMAT_VERSION, "rows": self.rows, "warnings": [*self.warnings]}
            arrays[_NOTES] = np.frombuffer(json.dumps(notes).encode(), np.uint8)
            # A checkpoint only saves time, so the step goes on without one.
            with suppress(StorageFull):
                self._lease.service.store.require_room(sum(a.nbytes for a in arrays.values()))
                with replacing(self._checkpoint) as draft:
                    np.savez(draft, allow_pickle=False, **arrays)
                self._reporter.update(checkpointed=True)
            self._next_checkpoint = _next_time(began, self._checkpoint_s)
        if leaving:
            raise HandBack

    def restore(self) -> Mapping[str, np.ndarray] | None:
        try:
            with np.load(self._checkpoint) as saved:
                arrays = dict(saved)
            notes = json.loads(arrays.pop(_NOTES).tobytes())
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return None
        if notes["version"] != FORMAT_VERSION:
            return None
        self.rows |= {int(iteration): row for iteration, row in notes["rows"].items()}
        for message in notes["warnings"]:
            self.warn(message)
        return arrays

    def check(self) -> None:
        """Stop the step if it is no longer wanted here."""
        if self._reporter.lost:
            raise LeaseLost
        if self._leaving.is_set():
            # A step that offers checkpoints may go on for a few calls, to reach the next one.
            self._calls_left -= 1
            if self._calls_left < 0:
                raise HandBack

    def _shown_by_another(self) -> bool:
        """Whether another part is drawing the preview, which would flicker between slabs."""
        try:
            written = self._folder.preview.stat().st_mtime_ns
        except FileNotFoundError:
            return False
        return written != self._own_preview and time.time() - written / 1e9 < 2 * _PREVIEW_S


def _as_array(value: Array) -> Array:
    return np.asarray(value) if isinstance(value, int | float | list | tuple) else value


def _next_time(began: float, period_s: float) -> float:
    now = time.monotonic()
    return now + max(period_s, (now - began) / _OVERHEAD)
