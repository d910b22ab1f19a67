"""Running a JAX loss: in chunks from the host, or in one piece under `jit` and `vmap`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._engines.compiled.program import Program
from jspsa._engines.engine import BAD_START, Engine, Snapshot, driver_scope
from jspsa._measuring.archive import map_archive
from jspsa._problem import budget
from jspsa._problem.cache import Cache
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._storage.rows import compacted

_ROW_BUFFER_BYTES = 2**24
_LARGE_BYTES = 2**16
_programs = Cache()


class CompiledEngine(Engine):
    scope = staticmethod(driver_scope)

    @driver_scope()
    def __init__(self, job: TracedJob) -> None:
        plan, self.is_traced = budget.plan(job), job.is_traced
        self._program = program = _programs.get(lambda: Program(job, self.is_traced), job, self.is_traced)
        super().__init__(job, plan, program.run_shape, program.row_shape)
        self._lanes, self.spans_processes = program.lanes, program.lanes.spans_processes
        self._inputs = [leaf if self.is_traced else self._placed(leaf) for leaf in jax.tree.leaves(job)]

        indices = self._lanes.split(job.replicates and np.arange(job.replicates, dtype=np.int32))
        started = program.start(indices, self._inputs)
        self._blocks = [run for run, _ in started]
        self.copied_bytes = trees.nbytes(self._blocks)
        if job.draws_start and not self.is_traced and not np.all(self._lanes.fetch([well for _, well in started])):
            raise ValueError(BAD_START)
        program.finish(plan.final_capacity).compile_ahead(*self._finish_arguments(Status.BUDGET, 0))

        # A chunk returns its rows in a buffer of one of a few sizes, so that most budgets share a compilation.
        rows, size = plan.most_steps // job.stride, self.row_bytes + self.points_bytes
        wanted = 64 if rows <= 64 or job.given.supervision.callback else 512 if rows <= 512 else 4096
        self._slots = max(1, min(wanted, _ROW_BUFFER_BYTES // size)) if job.record else 0
        longest = program.longest_turn if plan.most_steps >= program.longest_turn else 1
        self._turn = min(longest, job.every) if job.given.supervision.callback else longest

    def _placed(self, leaf: Any) -> Any:
        """A large NumPy array goes to the devices once, and not with every chunk."""
        if not isinstance(leaf, np.ndarray) or leaf.nbytes < _LARGE_BYTES or self.spans_processes:
            return leaf
        return jax.device_put(leaf, self.job.mesh and jax.NamedSharding(self.job.mesh, jax.P()))

    @property
    def longest_chunk(self) -> int:  # type: ignore[override]
        stride = self.job.stride
        return self._slots * stride - self.tick % stride if self._slots else self.budget.most_steps

    def _advance(self, blocks: list[Tree], slots: int, first: Any, last: Any) -> tuple[list[Tree], Tree, Tree]:
        outputs = self._program.advance(slots, self._turn)(blocks, self._inputs, self.budget.limits, first, last)
        rows, points = self._lanes.join([recorded for _, recorded in outputs]) if self.job.record else ({}, {})
        return [run for run, _ in outputs], rows, points

    @driver_scope()
    def advance(self, until: int) -> None:
        first, every = self.tick, self.job.every
        if until - until % self._turn > first and not self.job.given.supervision.callback:
            until -= until % self._turn  # a part of a turn costs as much as the whole
        blocks, rows, points = self._advance(self._blocks, self._slots, np.int32(first), np.int32(until))
        status, nit = self._lanes.fetch([(run.status, run.nit) for run in blocks])
        running = bool(np.any(status == Status.RUNNING))
        tick = until if running else max(first, int(nit.max()))
        if points:
            self.points.append(compacted(self._in_one_row(jax.device_get(points), until - first)))
            self.history.append(rows, slice(every - 1 - first % every, tick - first, every))
        elif rows:
            count = tick // every - first // every
            self.history.append(self.reduce(rows, count) if self.reduce else rows, slice(count))
        self._blocks, self.tick, self.running = blocks, tick, running

    def _in_one_row(self, points: dict[str, Tree], steps: int) -> dict[str, Tree]:
        """From a block of points for each step, to one of those of the first `steps`."""
        axes = len(self.lead)

        def joined(leaf: Any) -> Any:
            leaf = leaf[(slice(None),) * axes + (slice(steps),)]
            return leaf.reshape(*self.lead, leaf.shape[axes] * leaf.shape[axes + 1], *leaf.shape[axes + 2 :])

        return jax.tree.map(joined, points)

    def look(self, *fields: str) -> dict[str, Any]:
        return self._lanes.fetch([{name: getattr(run, name) for name in fields} for run in self._blocks])

    @driver_scope()
    def snapshot(self, rows: int = 0, points: int = 0) -> Snapshot:
        run = self._lanes.fetch(self._blocks)
        return Snapshot(run, tuple(self.budget.limits), self.history.since(rows), self.points.since(points))

    def restore(self, snapshot: Snapshot) -> None:
        run = self._revived(snapshot)
        if self.job.archive is not None:  # its room follows the budget
            empty = jax.tree.map(jnp.zeros_like, self.job.archive)
            refill = lambda stored: empty.add(stored.unwound())
            with self.scope():
                run = run._replace(
                    state=jax.device_get(map_archive(jax.jit(jax.vmap(refill) if self.lead else refill), run.state))
                )
        self._blocks, self.tick = self._lanes.split(run), int(np.max(run.nit))
        self.running = bool(np.any(self._can_step(run)))
        self.history.replace(snapshot.history)
        self.points.replace(snapshot.points)

    @driver_scope()
    def finish(self, unfinished: Status, final_evals: int) -> Result:
        result, final = self._finish(unfinished, final_evals)
        points = final and compacted(self._joined(np, self.points.since(), jax.device_get(final)))
        return self._complete(result, *jax.device_put((self.history.since(), points)))

    def _finish(self, unfinished: Status, count: int) -> tuple[Result, dict[str, Tree]]:
        finish = self._program.finish(self.budget.final_capacity)
        return self._lanes.join(finish(*self._finish_arguments(unfinished, count)))

    def _finish_arguments(self, unfinished: Status, count: int) -> tuple[Any, ...]:
        return self._blocks, self._inputs, self.budget.limits, np.int32(count), unfinished.code

    def _joined(self, library: Any, *points: dict[str, Tree]) -> dict[str, Tree]:
        return jax.tree.map(lambda *parts: library.concatenate(parts, len(self.lead)), *points)

    @driver_scope()
    def run_whole(self) -> Result:
        """The run with no visit to the host. Shapes are fixed, so after an early stop the rows repeat the last."""
        steps, every, stride = self.budget.most_steps, self.job.every, self.job.stride
        if reduce := self.reduce:  # row by row, so that no more than one is ever held for every replicate

            def next_row(blocks: list[Tree], first: Array) -> tuple[list[Tree], Tree]:
                blocks, row, _ = self._advance(blocks, 1, first, jnp.minimum(first + every, steps))
                return blocks, jax.tree.map(lambda leaf: leaf[0], reduce(row, 1))

            self._blocks, rows = lax.scan(next_row, self._blocks, jnp.arange(0, steps, every, dtype=jnp.int32))
        else:
            self._blocks, rows, points = self._advance(self._blocks, -(-steps // stride), np.int32(0), np.int32(steps))
        gap, axis = every // stride, self.history.axis
        rows = jax.tree.map(
            lambda v: lax.slice_in_dim(v, min(gap - 1, self.rows * gap), self.rows * gap, gap, axis), rows
        )
        result, final = self._finish(Status.BUDGET, self.budget.final_evals)
        return self._complete(result, rows, final and self._joined(jnp, self._in_one_row(points, steps), final))
