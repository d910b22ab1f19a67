"""Running a loss that JAX does not trace: a loop on the host that hands out points, and reads their values."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jspsa._core.keys import integer_seeds
from jspsa._core.types import Tree
from jspsa._engines.engine import Engine, Snapshot
from jspsa._engines.host import archiving, resuming
from jspsa._engines.host.caller import Caller
from jspsa._engines.host.stepper import Stepper, host_scope
from jspsa._losses.host_function import wait_for
from jspsa._measuring.archive import OUT, map_archive
from jspsa._problem import budget
from jspsa._problem.job import Job
from jspsa._problem.prepare import prepare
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
        job: Any = prepare(given, on_host=True)
        if job.is_traced:
            raise TypeError("A `blackbox` is called from the host, so its driver cannot run under `jit` or `vmap`.")
        plan = budget.plan(job)
        self.stepper, self.caller = Stepper(job, plan.limits), Caller(job)
        super().__init__(job, plan, self.stepper.program.run_shape, self.stepper.program.row_shape)
        columns = jax.eval_shape(no_points, job, self.stepper.program.run_shape.x)
        self.table = Table.of(jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[1:]), leaf.dtype), columns))
        self._planned: list[dict[str, Tree]] = []
        self._stages = 0  # of the next step, that have been planned

        is_saved = given.supervision.checkpoint is not None
        self.longest_chunk = 1 if is_saved else plan.most_steps  # steps are paid for, so a checkpoint gets each one
        self._keeps_all = job.points or job.archive is not None
        self._most_bytes = math.inf if self._keeps_all else _KEPT_BYTES if is_saved or given.is_told else 2**20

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
        table, nit = self.table, self.stepper.count("nit")
        wanted = np.atleast_2d(batch.wanted).copy()
        if len(had := table.open) and len(had := table.where(had, batch=index, use=Use.OPEN)):
            replicate, place = table.get("replicate", had), table.get("place", had)
            if index == self.job.costs.remembered:  # then the step goes on with whatever it has not seen
                wanted[replicate[(table.get("nit", had) == nit[replicate]) | (table.get("state", had) != OUT)]] = False
            else:
                wanted[replicate[place < wanted.shape[1]], place[place < wanted.shape[1]]] = False
        replicate, place = wanted.nonzero()
        chosen = (replicate, place) if self.lead else place
        keys, points = jax.tree.map(lambda leaf: leaf[chosen], (batch.keys, batch.points))
        rows = {"replicate": replicate, "batch": np.full(len(place), index), "place": place, "nit": nit[replicate]}
        return rows | {"key": keys, "seed": integer_seeds(keys)} | dict(zip("xy", points, strict=False))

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

    def take_step(self) -> None:
        self.fill_answers()
        tick, table = self.tick, self.table
        position, row = self.stepper.following(self.job.record and (tick + 1) % self.job.every == 0)
        with_axis = lambda leaf: np.expand_dims(leaf, len(self.lead))
        row = row and jax.tree.map(with_axis, row)
        if row and self.reduce:
            with host_scope():
                row = self.reduce(row, 1)
        used, rows = table.arrived(self._unfinished()), len(self.history)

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
        if tick % 16 == 0 or self.longest_chunk == 1:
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
            self.measure(table.where(self.hand_out(), batch=FINAL))
        final = table.arrived(table.where(table.open, batch=FINAL, use=Use.OPEN))
        places = table.get("replicate", final), table.get("place", final)
        made = np.zeros((self.job.replicates or 1, max(capacity, places[1].max(initial=-1) + 1)), bool)
        values = np.full((*made.shape, *self.job.response.shape), np.nan)
        made[places], values[places] = True, self.job.response.values(table.outcomes(final))
        each = slice(None) if self.lead else 0
        result = self.stepper.conclude(values[each], made[each], unfinished.code)
        counts = self._with_counts(result, np.setdiff1d(table.open, final))
        points = table.points(table.made(), self.job.replicates) if self._keeps_all else {}
        result = dataclasses.replace(result, **counts, cause=self.caller.cause)
        return self._complete(result, self.history.since(), points)
