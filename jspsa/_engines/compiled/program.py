"""The compiled loop of a JAX loss: one traced step, run on tiles of replicates."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jspsa._batching.interpreter import Interpreter, Value
from jspsa._batching.jaxprs import dependence, loop_dependence, widest_value
from jspsa._batching.lanes import Lanes, OneLane
from jspsa._batching.layout import choose_layout
from jspsa._core import checks, trees
from jspsa._core.types import Array, Tree
from jspsa._problem.budget import UNLIMITED, Limits
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._step import run as runs
from jspsa._step.at_iterate import final_batch
from jspsa._step.conclusion import conclude
from jspsa._step.recording import as_points, marked, steps_in_row
from jspsa._step.run import Run
from jspsa._storage.rows import NOT_MADE


class Program:
    """The three compiled functions of a job: `start`, `advance` and `finish`. They map over blocks; see `Lanes`.

    Each takes the job's arrays as its `inputs`, so a program holds none of them.
    """

    def __init__(self, job: TracedJob, traced: bool) -> None:
        self._single, self._job = job.replicates is None, trees.flatten(job)[1].unflatten
        index = None if self._single else np.int32(0)
        marks_apart = job.at_evals is not None and not (job.points or job.records("fun"))
        start = lambda *args: runs.start(*args)[0]._replace(marks=None) if marks_apart else runs.start(*args)[0]
        first, self.run_shape = jax.make_jaxpr(start, return_shape=True)(job, index)
        if marks_apart:
            self._advance = functools.partial(self._advance_and_mark, self._advance)  # type: ignore[method-assign]
        self._structure = trees.flatten(self.run_shape)[1]
        self._step = jax.make_jaxpr(lambda run, job, limits: runs.step(job, run, limits)[0])(
            self.run_shape, job, UNLIMITED
        )
        self.row_shape = jax.eval_shape(runs.observe, job, self.run_shape)

        self.lanes: Lanes | OneLane = OneLane()
        if job.replicates is not None:
            checks.fits_in_memory(
                f"The parameters and states of {job.replicates:,} replicates",
                2 * job.replicates * trees.nbytes(self.run_shape) // (job.mesh.size if job.mesh else 1),
                "Use fewer `replicates`, or run several studies with other keys.",
            )
            self._varies = self._find_varying(first)
            width = widest_value(self._step.jaxpr, self._marked(self._varies))
            layout = choose_layout(
                job.replicates,
                trees.size(self.run_shape.x),
                width,
                job.mesh,
                traced=traced,
                has_effects=bool(self._step.effects),
            )
            self.lanes, self._layout = Lanes(layout, job.replicates), layout

        self.start = self.lanes.compile(self._start)
        self.advance = functools.cache(lambda slots: self.lanes.compile(functools.partial(self._advance, slots)))
        self.finish = functools.cache(lambda capacity: self.lanes.compile(functools.partial(self._finish, capacity)))

    def _marked(self, varies: list[bool]) -> list[bool]:
        return varies + [False] * (len(self._step.jaxpr.invars) - len(varies))

    def _find_varying(self, first: Any) -> list[bool]:
        """Which leaves of a `Run` differ among replicates. The others, such as a step count, are held once a tile."""
        varies = dependence(first.jaxpr, [False] * (len(first.jaxpr.invars) - 1) + [True])
        own = self.run_shape._replace(state=None)  # all but the method's state
        is_own = jax.tree.map(lambda _: True, own)._replace(state=jax.tree.map(lambda _: False, self.run_shape.state))
        varies = [a or b for a, b in zip(varies, jax.tree.leaves(is_own), strict=True)]
        return loop_dependence(self._step.jaxpr, self._marked(varies), slice(len(varies)))[: len(varies)]

    def _each(self, function: Callable[[Any], Tree], tile: Tree) -> Tree:
        return function(tile) if self._single else jax.vmap(function)(tile)

    def _start(self, indices: Array | None, inputs: list[Array]) -> tuple[Run, Array]:
        return self._each(functools.partial(runs.start, self._job(inputs)), indices)

    def _finish(
        self, capacity: int, tile: Run, inputs: list[Array], limits: Limits, count: Array, unfinished: Array
    ) -> tuple[Result, dict[str, Tree]]:
        """The results, and if points are recorded, those of the `count` measurements for `fun`."""
        job = self._job(inputs)

        def finish(run: Run) -> tuple[Result, dict[str, Tree]]:
            batch = final_batch(job, run.x, run.seed, run.nit, capacity, count)
            result = conclude(job, runs.settle(job, run, limits), batch.values, batch.wanted, unfinished)
            return result, as_points(job, [batch], run.nit) if job.points else {}

        return self._each(finish, tile)

    def _advance(
        self, slots: int, tile: Run, inputs: list[Array], limits: Limits, first: Array, last: Array
    ) -> tuple[Run, Tree]:
        """Take steps `first` to `last`, and record up to `slots` rows and blocks of points. The last may be early."""
        job, shared = self._job(inputs), [*inputs, *limits]
        tile = self._each(lambda run: runs.settle(job, run, limits), tile)

        def run_until(until: Array, carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            def going(carry: tuple[Array, list[Array]]) -> Array:
                return (carry[0] < until) & jnp.any(self._structure.unflatten(carry[1]).status == Status.RUNNING.code)

            return lax.while_loop(going, lambda carry: (carry[0] + 1, self._take_step(carry[1], shared)), carry)

        carry = (first, self._pack(tile))
        if not job.record:
            return self._unpack(run_until(last, carry)[1]), {}

        def fill(slot: Array, carried: tuple[Any, Tree]) -> tuple[Any, Tree]:
            row_start = (first // job.stride + slot) * job.stride
            carry = run_until(row_start + jnp.minimum(job.stride, last - row_start), carried[0])
            tile = self._unpack(carry[1])
            points = tile.points or {}
            if points:  # a tile that has stopped still holds those of its last step
                points = points | {"nit": jnp.where(carry[0] > carried[0][0], points["nit"], NOT_MADE)}
            row = self._each(functools.partial(runs.observe, job), tile), points
            return carry, jax.tree.map(lambda rows, row: rows.at[slot].set(row), carried[1], row)

        lead = (slots,) if self._single else (slots, self._layout.tile)
        shapes = self.row_shape, self.run_shape.points or {}
        rows = jax.tree.map(lambda row: jnp.zeros((*lead, *row.shape), row.dtype), shapes)
        touched = (last - 1) // job.stride + 1 - first // job.stride
        carry, rows = lax.fori_loop(jnp.int32(0), touched, fill, (carry, rows))
        return self._unpack(carry[1]), rows if self._single else jax.tree.map(lambda r: jnp.swapaxes(r, 0, 1), rows)

    def _advance_and_mark(self, advance: Callable[..., Any], *arguments: Any) -> tuple[Run, Tree]:
        """`advance` in stretches that pass none of `at_evals`. Writing rows at every step would dwarf the step."""
        *sizes, tile, inputs, limits, first, last = arguments
        job = self._job(inputs)

        def stretch(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            tick, tile = carry
            steps = jnp.min(self._each(lambda run: steps_in_row(job, run, limits), tile))
            until = tick + jnp.clip(steps, 1, last - tick)
            after = advance(*sizes, tile._replace(marks=None), inputs, limits, tick, until)[0]
            return until, self._each(lambda run: marked(job, run, True), after._replace(marks=tile.marks))

        going = lambda carry: (carry[0] < last) & jnp.any(carry[1].status == Status.RUNNING.code)
        return lax.while_loop(going, stretch, (first, tile))[1], {}

    def _pack(self, tile: Run) -> list[Array]:
        """The leaves as the loop holds them: replicates on the layout's axis, and shared leaves once."""
        leaves = jax.tree.leaves(tile)
        if self._single:
            return leaves
        leader, axis = jnp.argmax(tile.status == Status.RUNNING.code), self._layout.axis or 0
        return [
            jnp.moveaxis(leaf, 0, axis) if v else leaf[leader] for leaf, v in zip(leaves, self._varies, strict=True)
        ]

    def _unpack(self, leaves: list[Array]) -> Run:
        if not self._single:
            axis, pairs = self._layout.axis or 0, zip(leaves, self._varies, strict=True)
            leaves = [
                jnp.moveaxis(leaf, axis, 0) if v else lax.broadcast(leaf, [self._layout.tile]) for leaf, v in pairs
            ]
        return self._structure.unflatten(leaves)

    def _take_step(self, leaves: list[Array], shared: list[Array]) -> list[Array]:
        if self._single:
            return jaxpr_as_fun(self._step)(*leaves, *shared)
        if self._layout.axis is None:
            axes = [0 if varies else None for varies in self._varies]
            return jax.vmap(lambda own: jaxpr_as_fun(self._step)(*own, *shared), (axes,), axes)(leaves)
        interpreter = Interpreter(self._layout.tile, self._layout.axis)
        values = interpreter.run(self._step, list(map(Value, leaves + shared, self._marked(self._varies))))
        return [interpreter.spread(value) if v else value.array for value, v in zip(values, self._varies, strict=True)]
