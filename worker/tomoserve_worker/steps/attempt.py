"""One attempt at one step of a job: prepare, compute a part, or finish."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from tomoserve.data import Inputs
from tomoserve.errors import LimitError
from tomoserve.io.limits import size_text
from tomoserve.projection.devices import released_after
from tomoserve.resolve.layouts import admit
from tomoserve.runtime import curves, steps
from tomoserve.runtime.contract import Context, Plan
from tomoserve.runtime.report import build_report
from tomoserve.service.jobs.inputs import check_unchanged, open_inputs
from tomoserve.service.jobs.leases import Lease
from tomoserve.service.jobs.submission import check_job
from tomoserve.service.jobs.workers import Lane, check_memory
from tomoserve.service.storage.store import remove, sync, sync_tree
from tomoserve.spec.base import Demand
from tomoserve.spec.job import parse_job
from tomoserve_worker import bridges
from tomoserve_worker.steps import live
from tomoserve_worker.steps.bench import Bench
from tomoserve_worker.steps.monitor import StepMonitor
from tomoserve_worker.steps.outputs import (
    Notes,
    Planned,
    assemble,
    load_notes,
    load_plan,
    plain,
    save_result,
    slabs_of,
)
from tomoserve_worker.steps.parts import save_part
from tomoserve_worker.steps.reporter import Reporter, patiently


class Attempt:
    """All that it writes carries its token, and counts only once `Lease.complete` accepts it."""

    def __init__(self, lease: Lease, bench: Bench) -> None:
        self._lease = lease
        self._bench = bench
        self._service = lease.service
        self._folder = lease.service.store.job(lease.job.id)
        self._job = parse_job(lease.job.job or {})
        self._written: list[Path] = []
        self._reporter = Reporter(lease)
        self._monitor = StepMonitor(lease, self._reporter, bench.leaving)

    def run(self) -> str | None:
        """Returns the step that follows, where that is just one."""
        step = {"prepare": self._prepare, "finish": self._finish}.get(self._lease.step)
        try:
            outcome = (step or self._compute)()
        except BaseException:
            for path in self._written:
                remove(path)
            raise
        finally:
            self._reporter.stop()
        self._patiently(self._reporter.flush)
        return self._patiently(lambda: self._lease.complete(**outcome))

    def _prepare(self) -> dict[str, Any]:
        lease, token = self._lease, self._lease.token
        self._monitor.progress("preparing", 0, 1)
        if self._job.pull and not lease.bound:
            self._job = bridges.pull_inputs(
                self._service, self._job, lease.job.owner, self._monitor
            )
            self._patiently(lambda: lease.bind(self._job))
        inputs = self._inputs()
        needed = lease.job.memory
        check_memory(
            needed,
            self._bench.worker.memory_bytes,
            lambda room: admit(self._job, inputs).mend(room),
        )
        if self._job.pull:
            needed = check_job(self._service, self._job, inputs).memory_bytes

        work = self._folder.work(token)
        self._written.append(work)
        work.mkdir(parents=True)
        self._reporter.curve = live.own_curve
        plan = steps.prepare(self._job, inputs, self._shared_context(work))
        if plan.job.read != self._job.read:
            needed = self._check_laid_out(plan)
        if plan.memory_bytes > needed:
            needed = plan.memory_bytes
            self._check_extended(plan)
        size = 4 * math.prod(plan.shape)
        self._patiently(lambda: self._service.quotas.require(lease.job.owner, size, lease.job.id))
        planned = Planned(plan=plan, **self._notes())
        self._folder.plan(token).write_text(planned.model_dump_json(fallback=plain))
        self._folder.slabs(token).write_text(slabs_of(plan).model_dump_json())
        root = self._folder.root
        sync_tree(work, self._folder.plan(token), self._folder.slabs(token), root, root.parent)
        # As text, which Lua passes on with every digit.
        return {"parts": len(plan.parts), "memory": str(needed)}

    def _check_laid_out(self, plan: Plan) -> int:
        """The checks of submission again, where the data gave the scan another shape."""
        inputs = open_inputs(self._service, plan.job, self._lease.job.owner)
        demand = self._patiently(lambda: check_job(self._service, plan.job, inputs))
        self._service.store.require_room(4 * math.prod(demand.output_shape), running=True)
        return int(demand.memory_bytes)

    def _check_extended(self, plan: Plan) -> None:
        """The checks of submission again, on a grid whose size only the data could tell."""
        try:
            self._service.settings.limits.check_job(plan.job, Demand(plan.shape, plan.memory_bytes))
            self._patiently(lambda: self._service.workers.check(plan.job, plan.memory_bytes))
        except LimitError:
            raise LimitError(
                "The object reaches beyond the grid. Solving for all of it needs about "
                f"{size_text(plan.memory_bytes)} on one worker, which is more than this service "
                "has or allows. Use a coarser grid, or set extend_grid to false. A cone beam may "
                "fit with more method.slabs.",
                "method.extend_grid",
            ) from None

    def _compute(self) -> dict[str, Any]:
        plan, index = self._planned().plan, int(self._lease.step)
        start, stop = plan.parts[index]
        self._monitor.share = (stop - start) / plan.shape[plan.axis]
        self._monitor.progress("computing", 0, 1)
        self._reporter.curve = partial(live.joined_curve, self._lease, plan)
        with self._spare_devices(plan) as spare, released_after(*spare):
            self._bench.touched.update(spare)
            context = replace(self._context(), spare_devices=spare)
            computed = steps.compute(plan, self._inputs(), (start, stop), context)
        expected = (*plan.shape[: plan.axis], stop - start, *plan.shape[plan.axis + 1 :])
        if computed.array.shape != expected:
            raise ValueError(f"the part has shape {computed.array.shape}, not {expected}")
        if len(plan.parts) > 1:
            middle = (*[0] * (len(expected) - 3), expected[-3] // 2)
            self._monitor.show(lambda: computed.array[middle])

        path = self._folder.part(index, self._lease.token)
        self._written += [path, path.with_suffix(".json")]
        self._service.store.require_room(computed.array.nbytes, running=True)
        save_part(computed.array, path)
        notes = Notes(findings=computed.findings, **self._notes())
        path.with_suffix(".json").write_text(notes.model_dump_json(fallback=plain))
        sync(*self._written, path.parent)
        slab = {"index": index, "start": start, "stop": stop, "axis": plan.axis}
        return {"slab": slab, "share": self._monitor.share}

    def _finish(self) -> dict[str, Any]:
        planned, job, context = self._planned(), self._lease.job, self._context()
        plan, inputs = planned.plan, self._inputs()
        self._reporter.update(progress={"stage": "finishing", "done": 0, "total": 1})
        tokens = self._patiently(lambda: self._service.results.part_tokens(job.id))
        paths = [self._folder.part(index, tokens[index]) for index in range(len(plan.parts))]
        parts = [load_notes(Notes, path.with_suffix(".json")) for path in paths]

        folder = self._folder.result(self._lease.token)
        self._written.append(folder)
        if len(paths) > 1:
            self._service.store.require_room(sum(p.stat().st_size for p in paths), running=True)
        array = assemble(plan, paths, folder, self._monitor.check)
        outcome = steps.finish(plan, inputs, array, [part.findings for part in parts], context)
        metrics = curves.join(plan, {0: planned.rows})
        metrics += curves.join(plan, {index: part.rows for index, part in enumerate(parts)})
        notes = [planned, *parts, Notes(**self._notes())]
        report = build_report(
            plan,
            inputs,
            outcome,
            warnings=(warning for step in notes for warning in step.warnings),
            metrics=metrics,
            devices=(part.device for part in parts),
            elapsed_s=(datetime.now(UTC) - (job.started or job.created)).total_seconds(),
        )
        summary = save_result(
            folder, outcome.data, plan, work=context.folder, report=report, metrics=metrics
        )
        sync_tree(folder)
        self._patiently(lambda: check_unchanged(self._service, self._job, job.owner))
        return {"result": summary.model_dump_json()}

    def _inputs(self) -> Inputs:
        return self._patiently(lambda: self._bench.inputs(self._lease, self._job))

    def _planned(self) -> Planned:
        return load_plan(self._folder.plan(self._lease.job.plan_token or ""))

    def _notes(self) -> dict[str, Any]:
        said = self._monitor
        return {"device": self._device(), "rows": said.rows, "warnings": list(said.warnings)}

    def _device(self) -> str:
        return "cpu" if self._job.device == "cpu" else self._bench.worker.device

    def _context(self) -> Context:
        return Context(
            folder=self._folder.work(self._lease.job.plan_token or ""),
            device=self._device(),
            memory_bytes=self._bench.worker.memory_bytes,
            monitor=self._monitor,
        )

    def _shared_context(self, work: Path) -> Context:
        """For cutting the job so that any worker that may get a part has room for it."""
        lane, needed = Lane.of(self._job), self._lease.job.memory
        budgets = [
            worker.memory_bytes
            for worker in self._patiently(lambda: self._service.workers.serving(lane))
            if worker.memory_bytes >= needed
        ] or [self._bench.worker.memory_bytes]
        return replace(
            self._context(),
            folder=work,
            memory_bytes=min(budgets),
            workers=len(budgets),
            decisions=self._bench.decisions,
        )

    def _spare_devices(self, plan: Plan) -> AbstractContextManager[tuple[str, ...]]:
        coupled = len(plan.parts) == 1 and plan.job.geometry.beam == "cone"
        wanted = coupled and hasattr(plan.job.method, "iterations") and self._device() != "cpu"
        lent = wanted and self._service.settings.lend_gpus
        return self._bench.locks.borrow() if lent else nullcontext(())

    def _patiently(self, call: Callable[[], Any]) -> Any:
        return patiently(call, self._bench.leaving)
