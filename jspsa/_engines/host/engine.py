"""Running a loss that JAX does not trace: a loop on the host that hands out points, and reads their values."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jspsa._core.keys import integer_seeds
from jspsa._core.packing import Packed, unpacked
from jspsa._core.types import Tree
from jspsa._engines.engine import Engine, Snapshot
from jspsa._engines.host import archiving, resuming
from jspsa._engines.host.caller import Caller
from jspsa._engines.host.stepper import Stepper, host_scope
from jspsa._losses.host_function import wait_for
from jspsa._losses.response import Marked, Response, unwrap
from jspsa._measuring.archive import OUT, map_archive
from jspsa._problem import budget
from jspsa._problem.job import Job
from jspsa._problem.prepare import prepare
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Measurements
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._step.recording import no_points
from jspsa._step.run import Run
from jspsa._storage.table import FINAL, Table, Use

_CHUNK_SECONDS = 0.01
_KEPT_BYTES = 2**28  # of the table of a checkpoint or of `AskTell`, unless something needs it whole


class HostEngine(Engine):
    """It plans the rows of a step a stage at a time, hands them out, and takes the step when none is out."""

    scope = staticmethod(host_scope)

    @host_scope()
    def __init__(self, given: Job) -> None:
        self.table = Table.of(self._prepare(given))
        self.caller, job, plan = Caller(self.job, self._reshape), self.job, self.budget
        self._planned: list[dict[str, Tree]] = []
        self._stages = 0  # of the next step, that have been planned

        is_saved = given.supervision.checkpoint is not None
        self.longest_chunk = 1 if is_saved else plan.most_steps  # steps are paid for, so a checkpoint gets each one
        self._keeps_all = job.points or job.archive is not None
        self._most_bytes = math.inf if self._keeps_all else _KEPT_BYTES if is_saved or given.is_told else 2**20
        # Rows that have left the archive are kept for `Result.points`, unless nobody asked and they would be too many.
        needed = is_saved or given.is_told or given.asynchronous or job.replicates or job.points or job.records("fun")
        is_large = 8 * job.response.size * int(plan.limits.evals) > _KEPT_BYTES // 2
        self._only_archive = job.archive is not None and is_large and not needed

    def _prepare(self, given: Job) -> dict[str, Tree]:
        """Trace the job and start it. Return the columns of its points."""
        job: Any = prepare(given, on_host=True)
        if job.is_traced:
            raise TypeError("A `blackbox` is called from the host, so its driver cannot run under `jit` or `vmap`.")
        plan = budget.plan(job)
        self.stepper = Stepper(job, plan.limits)
        super().__init__(job, plan, self.stepper.program.run_shape, self.stepper.program.row_shape)
        columns = jax.eval_shape(no_points, job, self.stepper.program.run_shape.x)
        return jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), columns)

    @host_scope()
    def _reshape(self, response: Response) -> TracedJob:
        """Go on with the `response` that the first good measurement has shown. The method has learned nothing yet."""
        given, run, history = self.job.given, self.stepper.run, self.history
        columns = self._prepare(dataclasses.replace(given, loss=Marked(unwrap(given.loss), response)))
        self.table.redefine({name: columns[name] for name in self.table.outcomes(self.table.ids[:0])})
        self.history = history if len(history) else self.history
        run = run._replace(state=map_archive(lambda _: None, self.stepper.run.state))
        self.stepper.begin(archiving.recalled(self.stepper, self.job, self.table, run))
        return self.job

    @property
    def tick(self) -> int:  # type: ignore[override]
        return int(self.stepper.count("nit").max())

    @property
    def running(self) -> bool:  # type: ignore[override]
        return float(Status.RUNNING) in self.stepper.count("status").tolist()

    @property
    def waiting(self) -> np.ndarray:
        """The ids of the rows that are out."""
        return self.table.where(self.table.open, state=OUT)

    def advance(self, until: int) -> None:
        # The clock, not the last steps' pace, ends a chunk: a simulator may slow down at any time.
        deadline = time.monotonic() + _CHUNK_SECONDS
        for _ in range(until - self.tick):
            while self._plan():
                self.measure(self.hand_out())
            if self.running:
                self.take_step()
            if not self.running or time.monotonic() > deadline:
                return

    def measure(self, ids: np.ndarray) -> None:
        wait_for(self.caller.start(self.table, ids))

    def has_work(self) -> bool:
        """Whether anything is out or can be handed out, after the steps that can be taken."""
        while not self._plan():
            if not self.running:
                self._plan_final(self.budget.final_evals)
                return bool(self._planned)
            self.take_step()
        return True

    def hand_out(self) -> np.ndarray:
        """Put what is planned in the table, and return all that is out."""
        while self._planned:
            self.table.add(self._planned.pop(0))
        return self.waiting

    def count_wanted(self) -> int:
        """How many measurements of the loss are out or planned, as opposed to those of the method's own functions."""
        batches = np.concatenate([self.table.get("batch", self.waiting), *(rows["batch"] for rows in self._planned)])
        return int(self.caller.is_loss(batches).sum())

    def stage_out(self) -> np.ndarray:
        """The measurements of the loss that are out, with those that went out with them."""
        table, ids = self.table, self.table.open[self.caller.is_loss(self.table.get("batch", self.table.open))]
        if not len(out := table.where(ids, state=OUT)):
            return out
        use, batch = table.get("use", out[0]), table.get("batch", out[0])
        ids, stage = table.where(ids, use=use), next((s for s in self.stepper.program.stages if batch in s), [batch])
        return ids if use == Use.STRAY else ids[np.isin(table.get("batch", ids), stage)]

    def _plan(self) -> bool:
        """Whether the next step needs more measurements."""
        table, stages = self.table, self.stepper.program.stages
        if self._planned or len(self.waiting):
            return True
        if not self._stages and len(strays := table.where(table.open, use=Use.STRAY)):
            self._count_strays(strays)
        while self.running and self._stages < len(stages) and not self._planned:
            stage, anew = stages[self._stages], bool(self._stages and len(table.open))
            if anew:
                self.fill_answers()
            rows = map(self.rows_of, stage, self.stepper.batches(stage, anew))
            self._planned, self._stages = [part for part in rows if len(part["place"])], self._stages + 1
        return bool(self._planned)

    def _plan_final(self, count: int) -> None:
        """Up to `count` measurements for `fun`, as far as the budget goes."""
        batch, others = self.stepper.final_batch(self.budget.final_capacity), self._unfinished()
        spent = self.stepper.field("nfev") + self.table.counts(others, self.lead)["nfev"]
        count = np.minimum(count, self.budget.max_evals - spent if self.budget.max_evals else np.full(self.lead, count))
        rows = self.rows_of(FINAL, batch._replace(wanted=np.arange(self.budget.final_capacity) < count[..., None]))
        self._planned = [rows] if len(rows["place"]) else []

    def rows_of(self, index: int, batch: Measurements) -> dict[str, Tree]:
        """Those of a batch that are wanted, and that the table does not have yet."""
        table, wanted = self.table, np.atleast_2d(batch.wanted).copy()
        if len(had := table.open) and len(had := table.where(had, batch=index, use=Use.OPEN)):
            replicate, place = table.get("replicate", had), table.get("place", had)
            if index == self.job.costs.remembered:  # then the step goes on with whatever it has not seen
                wanted[replicate[self._are_of_next_step(had) | (table.get("state", had) != OUT)]] = False
            else:
                wanted[replicate[place < wanted.shape[1]], place[place < wanted.shape[1]]] = False
        return self._rows(index, batch, wanted)

    def _rows(self, index: int, batch: Measurements, wanted: np.ndarray) -> dict[str, Tree]:
        (replicate, place), nit = wanted.nonzero(), self.stepper.count("nit")
        chosen = (replicate, place) if self.lead else place
        keys, points = jax.tree.map(lambda leaf: leaf[chosen], (batch.keys, batch.points))
        rows = {"replicate": replicate, "batch": np.full(len(place), index), "place": place, "nit": nit[replicate]}
        return rows | {"key": keys, "seed": integer_seeds(keys)} | dict(zip("xy", points, strict=False))

    def _are_of_next_step(self, ids: np.ndarray) -> np.ndarray:
        return self.table.get("nit", ids) == self.stepper.count("nit")[self.table.get("replicate", ids)]

    def has_news(self) -> bool:
        """Whether rows have gone out or come back since the last step."""
        return bool(self._are_of_next_step(ids := self._unfinished()).any() or len(self.table.arrived(ids)))

    def offer(self, count: int) -> np.ndarray:
        """Hand out up to `count` rows, whatever is out: the first of the next batch, or else those for `fun`.

        This is for a single run of a method that keeps its measurements. A batch is offered once.
        """
        self._planned, self._stages, first = [], 0, self.table.end
        if not self.running:
            self._plan_final(self.budget.final_evals)
        elif not self._are_of_next_step(self._unfinished()).any():
            batch = self.stepper.batches([0], anew=False)[0]
            self._planned = [self._rows(0, batch, np.atleast_2d(batch.wanted))]
        self._planned = [jax.tree.map(lambda column: column[: max(count, 0)], rows) for rows in self._planned]
        self.hand_out()
        return np.arange(first, self.table.end)

    def fill_answers(self) -> None:
        table, ids = self.table, self.table.open
        batches = table.get("batch", ids)
        for index in set(batches.tolist()) - {FINAL, self.job.costs.remembered}:
            rows = table.where(ids[batches == index], use=Use.OPEN)
            if len(rows):
                values = self.caller.response(index).values(table.outcomes(rows))
                self.stepper.answer(index)[table.get("replicate", rows), table.get("place", rows)] = values
        if (index := self.job.costs.remembered) is not None:
            archiving.fill(self.stepper.answer(index), self.job, table)

    def take_step(self, meanwhile: Callable[[], Any] | None = None) -> None:
        """`meanwhile` is called again and again while the step is computed."""
        self.fill_answers()
        tick, table, stepper = self.tick, self.table, self.stepper
        used, rows = table.arrived(self._unfinished()), len(self.history)
        position, row = stepper.following(bool(self.job.record) and (tick + 1) % self.job.every == 0, meanwhile)
        if stepper is not self.stepper:  # what came back meanwhile has changed the program
            return
        with_axis = lambda leaf: np.expand_dims(leaf, len(self.lead))
        row = row and jax.tree.map(with_axis, row)
        if row and self.reduce:
            with host_scope():
                row = self.reduce(row, 1)

        def commit() -> None:
            self.stepper.position, self._planned, self._stages = position, [], 0
            table.write({"id": used, "use": Use.COUNTED})
            if row and self.tick > tick and len(self.history) == rows:
                self.history.append(row)

        try:
            commit()
        except KeyboardInterrupt:  # half of that would count the step twice
            commit()
            raise
        if self._only_archive:
            table.keep_latest(len(self.job.archive.states))  # type: ignore[union-attr]
        elif tick % 16 == 0 or self.longest_chunk == 1:
            table.forget(self._most_bytes)

    def _unfinished(self) -> np.ndarray:
        """The open rows, but for those for `fun`."""
        return self.table.open[self.table.get("batch", self.table.open) != FINAL]

    def _count_strays(self, ids: np.ndarray) -> None:
        run = self.stepper.run
        if np.any(self.table.get("batch", ids) != FINAL):  # the step is made anew, and must not use their seeds again
            with host_scope():
                run = run._replace(seed=jax.device_get(run.seed.fold("resumed")))
        self.begin(run._replace(**self._with_counts(run, ids)))
        self.table.write({"id": ids, "use": Use.COUNTED})

    def _with_counts(self, counted: Any, ids: np.ndarray) -> dict[str, Any]:
        return {name: getattr(counted, name) + count for name, count in self.table.counts(ids, self.lead).items()}

    def begin(self, run: Run, owed: Any = 0) -> None:
        """Go on from `run`, but for the replicates that cannot afford a step once they have paid what is `owed`."""
        stops = (run.status == Status.RUNNING) & ~self._can_step(run._replace(nfev=run.nfev + owed))
        self.stepper.begin(run._replace(status=np.where(stops, Status.BUDGET.code, run.status)))
        self._planned, self._stages = [], 0

    def look(self, *fields: str) -> dict[str, Any]:
        return {name: self.stepper.field(name) for name in fields}

    @property
    def version(self) -> tuple[int, ...]:
        return self.tick, self.table.end, len(self.table.open)

    @property
    def saved_up_to(self) -> tuple[int, int]:
        return len(self.history), self.table.first_open

    def snapshot(self, rows: int = 0, points: int = 0) -> Snapshot:
        run = self.stepper.run
        run = run._replace(state=map_archive(lambda _: None, run.state))  # the table has all that it holds
        return Snapshot(run, tuple(self.budget.limits), self.history.since(rows), {}, self.table.since(points))

    def restore(self, snapshot: Snapshot) -> None:
        self.history.replace(snapshot.history)
        self.table, run = Table(snapshot.table), self._revived(snapshot)
        # A simulator that was down may be back, so a run that gave up tries one more step.
        run = run._replace(status=np.where(run.status == Status.FAILED, Status.RUNNING.code, run.status))
        resuming.go_on(self, run, snapshot)

    def finish(self, unfinished: Status, final_evals: int) -> Result:
        table, capacity = self.table, self.budget.final_capacity
        if final_evals:
            self._plan_final(final_evals)
            ids = self.hand_out()  # an asynchronous run may have been killed with its last points out
            self.measure(table.where(ids, batch=FINAL) if self.running else ids)
        final = table.arrived(table.where(table.open, batch=FINAL, use=Use.OPEN))
        places = table.get("replicate", final), table.get("place", final)
        made = np.zeros((self.job.replicates or 1, max(capacity, places[1].max(initial=-1) + 1)), bool)
        values = np.full((*made.shape, *self.job.response.shape), np.nan)
        made[places], values[places] = True, self.job.response.values(table.outcomes(final))
        each = slice(None) if self.lead else 0
        result = self.stepper.conclude(values[each], made[each], unfinished.code)
        counts = self._with_counts(result, np.setdiff1d(table.open, final))
        points = table.points(table.made(), self.job.replicates) if self._keeps_all and not table.forgotten[0] else {}
        result = dataclasses.replace(result, **counts, cause=self.caller.cause)
        result = self._complete(result, self.history.since(), points)
        if isinstance(self.job.x0, Packed):
            result = dataclasses.replace(unpacked(result), cause=result.cause, method=result.method)
        return result
