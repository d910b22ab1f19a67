"""Running a loss that JAX does not trace: a loop on the host that asks for points and is told their values."""

import dataclasses
import functools
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.host_function import HostFunction, read_values
from jspsa._core.loss import Difference
from jspsa._core.types import Loss, Tree
from jspsa._drivers import budget, packing
from jspsa._drivers.cache import cached
from jspsa._drivers.engine import BAD_START, Engine, Snapshot, check_resolution
from jspsa._drivers.jax_function import JaxFunction
from jspsa._drivers.problem import Problem
from jspsa._drivers.replay import Moment, Replay, StandIn, anonymous, without_start
from jspsa._drivers.result import Result
from jspsa._drivers.status import Status

_CHUNK_SECONDS = 0.01
_RUNNING = float(Status.RUNNING)


class Batch(NamedTuple):
    """Measurements that are wanted now, stacked across replicates. Their values belong at `tape[slots]`."""

    function: Loss
    points: tuple[Tree, ...]
    keys: np.ndarray
    tape: np.ndarray
    slots: np.ndarray

    def tell(self, index: Any, values: Any) -> None:
        # On the tape NaN means not yet told, and `fmin` turns it into infinity, which means failed.
        self.tape[self.slots[index]] = np.fmin(values, np.inf)


class _Position(NamedTuple):
    """All that changes, in one value, so that Ctrl-C never finds it half updated."""

    moment: np.ndarray  # a packed `Moment`, whose tape is filled in place
    outcome: np.ndarray  # the packed `Outcome` of the last replay
    asks: list[Any]  # the places of the current step's batches in it
    final: np.ndarray | None  # the tape of the measurements for `fun`


class HostEngine(Engine):
    """JAX runs under a scoped x64, so that values keep their precision. The user's functions run outside it."""

    on_host = True

    def __init__(self, problem: Problem) -> None:
        if checks.is_traced(problem.setting, jax.lax.optimization_barrier(np.True_)):
            raise TypeError("A `blackbox` is called from the host, so its driver cannot run under `jit` or `vmap`.")
        with jax.enable_x64(True):
            self._program = program = cached(Replay, anonymous(problem))
            self.costs = program.costs
            super().__init__(problem, budget.plan(problem, program.costs), program.row_shape, program.reduce)
            check_resolution(problem)
            run, started_well = program.start(problem.setting)
        if not np.all(np.asarray(started_well)):
            raise ValueError(BAD_START)
        # Steps are paid for, so a checkpoint gets each one.
        self.longest_chunk = self.budget.most_steps if problem.supervision.checkpoint is None else 1
        own = problem.loss.function if isinstance(problem.loss, Difference) else problem.loss
        self._functions = [own if isinstance(function, StandIn) else function for function in program.functions]
        self._places = program.places.following
        self._length = trees.flatten(self._places)[0][-1].span.stop
        self._begin(run, {})

    def _begin(self, run: Any, told: Mapping[str, np.ndarray]) -> None:
        tape = [told.get(str(i), np.full(place.shape, np.nan)) for i, place in enumerate(self._places.tape)]
        moment = packing.pack(Moment(run, tape, without_start(self.problem.setting), self.budget.limits), np)
        self._at = _Position(moment, self._replay(moment), self._program.places.asks, told.get("final"))

    def _replay(self, moment: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(self._program.replay(moment))

    @property
    def tick(self) -> int:  # type: ignore[override]
        return int(max(self._at.moment[self._places.run.nit.span].tolist()))

    @property
    def running(self) -> bool:  # type: ignore[override]
        return _RUNNING in self._at.moment[self._places.run.status.span].tolist()

    def stages(self) -> Iterator[list[Batch]]:
        """Yield what the next step wants, a stage at a time, and then take it. Tell each stage before going on."""
        at, program = self._at, self._program
        outcome, asks, stale = at.outcome, at.asks, False
        for stage in program.stages:
            if stale:  # these batches were laid out before the last values were known
                outcome, asks = self._replay(at.moment), program.places.asks
            batches = [batch for index in stage if (batch := self._batch(index, asks[index], outcome))]
            if stale := bool(batches):
                yield batches
        self._take_step(self._replay(at.moment) if stale or asks is not program.places.asks else outcome)

    def _batch(self, index: int, places: Any, outcome: np.ndarray) -> Batch | None:
        tape, wanted = self._at.moment[self._places.tape[index].span], outcome[places.wanted.span]
        slots = (wanted.repeat(tape.size // wanted.size) * np.isnan(tape)).nonzero()[0]
        if not slots.size:
            return None
        leaves, structure = trees.flatten(places.points)
        points = structure.unflatten([leaf.read(outcome) for leaf in leaves])
        return self._select(self._functions[index], points, places.keys.read(outcome), tape, slots)

    def _select(self, function: Loss, points: Tree, keys: Any, tape: np.ndarray, slots: np.ndarray) -> Batch:
        if keys.ndim > 2 or slots.size < tape.size:
            axes = keys.ndim - 1
            points, keys = jax.tree.map(lambda leaf: leaf.reshape(tape.size, *leaf.shape[axes:])[slots], (points, keys))
        return Batch(function, tuple(map(self.problem.spec.x_skeleton.fill, points)), keys, tape, slots)

    def _take_step(self, outcome: np.ndarray) -> None:
        at, program, spec, nit = self._at, self._program, self.problem.spec, self._places.run.nit.span
        # A finished run that is resumed takes no step, and keeps the measurements for `fun`.
        final = at.final if at.final is not None and np.array_equal(outcome[nit], at.moment[nit]) else None
        self._at = _Position(outcome[: self._length].copy(), outcome, program.places.next_asks, final)
        if spec.record and self.tick > at.moment[nit].max() and self.tick % spec.every == 0:
            axis = 0 if spec.replicates is None else 1
            row = jax.tree.map(lambda place: np.expand_dims(place.read(outcome), axis), program.places.row)
            with jax.enable_x64(True):
                self.history.append(program.reduce(row) if program.reduce else row)

    def pending_final(self) -> list[Batch]:
        """The measurements for `fun` that are still wanted."""
        shape = (*self._places.run.nit.shape, self.budget.final_evals)
        if self._at.final is None or self._at.final.shape != shape:
            self._at = self._at._replace(final=np.full(shape, np.nan))
        tape = self._at.final.reshape(-1)  # type: ignore[union-attr]
        if not (slots := np.isnan(tape).nonzero()[0]).size:
            return []
        with jax.enable_x64(True):
            ask = jax.device_get(self._program.ask_final(self._run(), self.problem.setting, shape[-1]))
        return [self._select(self.problem.loss, ask.points, ask.keys, tape, slots)]

    def measure(self, batches: list[Batch]) -> None:
        """Send all batches off, and then wait for them."""

        def tell(batch: Batch, index: Any, values: Any, cause: str | None = None) -> None:
            batch.tell(index, values)
            self.on_measurement()

        waits = []
        for batch in batches:
            function = batch.function if isinstance(batch.function, HostFunction) else JaxFunction(batch.function)
            waits.append(
                function.start(
                    batch.points, batch.keys, self.problem.extras, functools.partial(tell, batch), read_values
                )
            )
        for wait in waits:
            wait()

    def advance(self, until: int) -> None:
        # The clock, not the last steps' pace, ends a chunk: a simulator may slow down at any time.
        deadline = time.monotonic() + _CHUNK_SECONDS
        for _ in range(until - self.tick):
            for batches in self.stages():
                self.measure(batches)
            if not self.running or time.monotonic() > deadline:
                return

    def _run(self) -> Any:
        return packing.unpack(self._places.run, self._at.moment)

    def look(self, *fields: str) -> dict[str, Any]:
        return packing.unpack({name: getattr(self._places.run, name) for name in fields}, self._at.moment)

    def snapshot(self) -> Snapshot:
        told = {str(index): tape for index, tape in enumerate(packing.unpack(self._places.tape, self._at.moment))}
        final = {} if self._at.final is None else {"final": self._at.final}
        return Snapshot(self._run(), self.history.whole(), told | final)

    def restore(self, snapshot: Snapshot) -> None:
        # A simulator that was down may be back, so a run that gave up tries one more step.
        status: Any = np.where(snapshot.run.status == Status.FAILED, Status.RUNNING.code, snapshot.run.status)
        self._begin(snapshot.run._replace(status=status), snapshot.told)
        self.history.append(snapshot.history)

    def finish(self, unfinished: Status, measure: bool = True) -> Result:
        run = self._run()
        if measure:
            self.measure(self.pending_final())
        values = self._at.final if measure else np.zeros((*run.nit.shape, 0))
        with jax.enable_x64(True):
            result = jax.device_get(self._program.conclude(run, self.problem.setting, values, unfinished.code))
        result = jax.tree.map(lambda leaf: np.array(leaf)[()], result)
        if not measure:  # those of the unfinished step were made too
            told = [tape.reshape(*run.nit.shape, -1) for tape in self.snapshot().told.values()]
            made, failed = (sum(np.sum(test(tape), -1, np.int32) for tape in told) for test in (_is_told, np.isinf))
            result = dataclasses.replace(result, nfev=result.nfev + made, failures=result.failures + failed)
        return self._complete(result, self.history.whole())


def _is_told(tape: np.ndarray) -> np.ndarray:
    return ~np.isnan(tape)
