"""Running a loss that JAX does not trace: a loop on the host that asks for points and is told their values."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.types import Tree
from jspsa._engines.engine import Engine, Snapshot
from jspsa._engines.host.batch import Batch
from jspsa._engines.host.caller import Caller
from jspsa._engines.host.stepper import Stepper, host_scope
from jspsa._problem import budget
from jspsa._problem.job import Job
from jspsa._problem.prepare import prepare
from jspsa._results.result import Result
from jspsa._results.rows import compacted
from jspsa._results.status import Status
from jspsa._step.recording import as_points
from jspsa._step.run import Run

FINAL, EARLIER = "final", "earlier "
_CHUNK_SECONDS = 0.01
_RUNNING = float(Status.RUNNING)


class HostEngine(Engine):
    """Its batches have names. A step's are numbers, and that for `fun` is `FINAL`.

    One that was out when a run was saved, and that the resumed run no longer wants, has `EARLIER` before its name.
    It is counted and recorded, but the method does not see it.
    """

    scope = staticmethod(host_scope)

    @host_scope()
    def __init__(self, job: Job) -> None:
        prepared = prepare(job, on_host=True)
        if checks.is_traced(prepared.traced, jax.lax.optimization_barrier(np.True_)):
            raise TypeError("A `blackbox` is called from the host, so its driver cannot run under `jit` or `vmap`.")
        plan = budget.plan(prepared)
        self.stepper, self.caller = Stepper(prepared.traced, plan.limits), Caller(prepared)
        super().__init__(prepared, plan, self.stepper.program.run_shape, self.stepper.program.row_shape)
        # Steps are paid for, so a checkpoint gets each one.
        self.longest_chunk = plan.most_steps if job.supervision.checkpoint is None else 1
        self._others: dict[str, Batch] = {}
        self.asked = False

    @property
    def tick(self) -> int:  # type: ignore[override]
        return int(max(self.stepper.count("nit")))

    @property
    def running(self) -> bool:  # type: ignore[override]
        return _RUNNING in self.stepper.count("status")

    @property
    def batches(self) -> dict[str, Batch]:
        return self.stepper.batches | self._others

    def advance(self, until: int) -> None:
        # The clock, not the last steps' pace, ends a chunk: a simulator may slow down at any time.
        deadline = time.monotonic() + _CHUNK_SECONDS
        self._charge_earlier()
        for _ in range(until - self.tick if self.running else 0):
            while stage := self.stepper.stage():
                self.caller.measure(stage, self.on_values)
            self._take_step()
            if not self.running or time.monotonic() > deadline:
                return

    def pending(self) -> dict[str, Batch]:
        """The next batches that wait for values, after any steps that can be taken. Empty at the end."""
        earlier = {name: batch for name, batch in self._others.items() if name.startswith(EARLIER)}
        if any(batch.waiting().size for batch in earlier.values()):
            return earlier
        self._charge_earlier()
        while self.running:
            if stage := self.stepper.stage():
                return stage
            self._take_step()
        final = self._final(self.budget.final_evals)
        return {FINAL: final} if final.waiting().size else {}

    def _take_step(self) -> None:
        if not self.job.record:
            self.stepper.take_step(with_row=False)
            return
        tick, batches = self.tick, list(self.stepper.batches.values())
        points = self._as_points(batches) if self.job.points and batches else {}
        row = self.stepper.take_step(with_row=(tick + 1) % self.job.every == 0)
        if points:
            self.points.append(points)
        if row and self.tick > tick:
            row = jax.tree.map(lambda leaf: np.expand_dims(leaf, len(self.lead)), row)
            with host_scope():
                self.history.append(self.reduce(row, 1) if self.reduce else row)

    def _as_points(self, batches: list[Batch]) -> dict[str, Tree]:
        return compacted(as_points(self.job, [batch.made(self.lead) for batch in batches], self.stepper.field("nit")))

    def _spent(self, batches: list[Batch]) -> dict[str, Any]:
        """The measurements and the failures in `batches`, for each replicate."""
        counts = {name: np.zeros(self.lead, np.int32)[()] for name in ("nfev", "failures")}
        for batch in batches:
            failed = ~np.isfinite(batch.values)
            if failed.ndim == 2:
                failed = (failed & ~np.isnan(self.job.landscape.observations.data)).any(-1)  # type: ignore[union-attr]
            for name, rows in (("nfev", batch.told), ("failures", batch.told & failed)):
                counts[name] += rows.reshape(*self.lead, -1).sum(-1, np.int32)
        return counts

    def _charged(self, run: Any, batches: list[Batch]) -> dict[str, Any]:
        return {name: getattr(run, name) + count for name, count in self._spent(batches).items()}

    def _charge_earlier(self) -> None:
        names = [name for name in self._others if name.startswith(EARLIER)]
        if not names:
            return
        batches, run = [self._others.pop(name) for name in names], self.stepper.run
        if self.job.points:
            self.points.append(self._as_points(batches))
        if names != [EARLIER + FINAL]:  # the step is made anew, and must not use their seeds again
            with host_scope():
                run = run._replace(seed=jax.device_get(run.seed.fold("resumed")))
        laid_out = self.stepper.batches
        self._begin(run._replace(**self._charged(run, batches)))
        self.stepper.adopt(laid_out)

    def _begin(self, run: Run) -> None:
        stops = (run.status == Status.RUNNING) & ~self._can_step(run)
        self.stepper.begin(run._replace(status=np.where(stops, Status.BUDGET.code, run.status)))

    def _final(self, count: int, earlier: Batch | None = None) -> Batch:
        """The batch for `fun`, with `count` measurements as far as the budget goes, and any that it had before."""
        earlier, replicates = earlier or self._others.get(FINAL), self.job.replicates or 1
        had = 0 if earlier is None else len(earlier.values) // replicates
        capacity = max(self.budget.final_capacity, had)
        batch = self.stepper.final_batch(capacity)
        left = np.ravel(self.stepper.field("nfev")) if self.budget.max_evals else np.zeros(replicates, int)
        wanted = np.arange(capacity) < np.minimum(count, (self.budget.max_evals or count) - left)[:, None]
        if earlier is not None:
            wanted[:, :had] |= earlier.wanted.reshape(replicates, had)
            values = batch.values.reshape(replicates, capacity, *self.job.value_shape)
            values[:, :had] = earlier.values.reshape(replicates, had, *self.job.value_shape)
        self._others[FINAL] = batch._replace(wanted=wanted.ravel())
        return self._others[FINAL]

    def look(self, *fields: str) -> dict[str, Any]:
        return {name: self.stepper.field(name) for name in fields}

    def snapshot(self, rows: int = 0, points: int = 0) -> Snapshot:
        batches, limits = self.batches, tuple(self.budget.limits)
        if (final := batches.pop(FINAL, None)) and final.wanted.any():  # its points are `x`
            batches[FINAL] = final._replace(keys=None, points=())  # type: ignore[arg-type]
        recorded = self.history.since(rows), self.points.since(points)
        return Snapshot(self.stepper.run, limits, batches, *recorded, asked=self.asked)

    def restore(self, snapshot: Snapshot) -> None:
        self.history.append(snapshot.history)
        self.points.append(snapshot.points)
        run, stored, self.asked = self._revived(snapshot), dict(snapshot.batches), bool(snapshot.asked)
        if not self.asked:  # then nobody has begun on a batch that has no value
            stored = {name: batch for name, batch in stored.items() if batch.told.any()}
        # A simulator that was down may be back, so a run that gave up tries one more step.
        self._begin(run._replace(status=np.where(run.status == Status.FAILED, Status.RUNNING.code, run.status)))
        self._others = {name: stored.pop(name) for name in list(stored) if name.startswith(EARLIER)}
        if FINAL in stored:
            self._restore_final(self._final(0, stored.pop(FINAL)), snapshot)
        if stored and not self.stepper.adopt(stored):
            self._others |= {EARLIER + name: batch for name, batch in stored.items() if batch.keys is not None}

    def _restore_final(self, final: Batch, snapshot: Snapshot) -> None:
        """A replicate that goes on leaves the point where it measured `fun`.

        A budget that was used up is then carried on as if the run had never stopped. Otherwise they count.
        """
        run, replicates = self.stepper.run, self.job.replicates or 1
        by_replicate = lambda rows: rows.reshape(replicates, len(rows) // replicates)
        cut_short = np.ravel(snapshot.run.status == Status.RUNNING) & bool(self.budget.max_evals)
        out = by_replicate(final.wanted & ~final.told).any(-1) & self.prepared.job.is_told
        counts = ((cut_short & (snapshot.limits is not None)) | out | self.job.points)[:, None]
        cost = np.sum(counts & by_replicate(final.wanted if self.prepared.job.is_told else final.told), -1, np.int32)
        goes_on = self._can_step(run._replace(nfev=run.nfev + cost.reshape(self.lead)))
        stops = (run.status == Status.RUNNING) & ~goes_on
        self.stepper.begin(run._replace(status=np.where(stops, Status.BUDGET.code, run.status)))
        leaves = by_replicate(final.wanted) & np.ravel(goes_on)[:, None]
        if (kept := (leaves & counts).ravel()).any():
            earlier = final._replace(wanted=kept, values=final.values.copy())
            earlier.values[~kept] = np.nan
            self._others[EARLIER + FINAL] = earlier
        final.values[leaves.ravel()] = np.nan
        self._others[FINAL] = final._replace(wanted=final.wanted & ~leaves.ravel())

    def finish(self, unfinished: Status, final_evals: int) -> Result:
        if final_evals:
            self._charge_earlier()
            self.caller.measure({FINAL: self._final(final_evals)}, self.on_values)
        others = [batch for name, batch in self.batches.items() if name != FINAL]
        final = self._final(0) if FINAL in self._others else self.stepper.final_batch(self.budget.final_capacity)
        made = final.made(self.lead)
        result = self.stepper.conclude(made.values, made.wanted, unfinished.code)
        result = dataclasses.replace(result, **self._charged(result, others), cause=self.caller.cause)
        pieces = [self.points.since(), self._as_points([*others, final])] if self.job.points else []
        points = pieces and compacted(jax.tree.map(lambda *parts: np.concatenate(parts, len(self.lead)), *pieces))
        return self._complete(result, self.history.since(), points)  # type: ignore[arg-type]
