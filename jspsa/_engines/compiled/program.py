"""The compiled loop of a JAX loss: one traced step, run on tiles of replicates."""

import functools
import math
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
from jspsa._batching.layout import TURN, choose_layout, choose_turn, is_cpu
from jspsa._batching.turns import Turn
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

Carry = tuple[Array, list[Array]]
_CHEAP_COPY = 8  # parameters for each measurement of a step; with more, a copy of `x` is much of the step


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
        self._step = self._trace_step(job)
        row, self.row_shape = jax.make_jaxpr(runs.observe, return_shape=True)(job, self.run_shape)

        options = {} if traced else job.compiler_options  # only the outermost `jit` may have any
        self.lanes: Lanes | OneLane = OneLane(options)
        self.longest_turn = 1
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
            self.lanes, self._layout = Lanes(layout, job.replicates, options), layout
            self.longest_turn, branchless = choose_turn(layout, [*self._step.eqns, *row.eqns])
            if self.longest_turn > 1:
                self._turn = Turn(self._step, self._varies, branchless)

        self.start = self.lanes.compile(self._start)
        self.advance = functools.cache(lambda *sizes: self.lanes.compile(functools.partial(self._advance, *sizes)))
        self.finish = functools.cache(lambda capacity: self.lanes.compile(functools.partial(self._finish, capacity)))

    def _trace_step(self, job: TracedJob) -> Any:
        """Where a copy of `x` is dear, only a turn's first point can become `safe`, and the step just flags it."""
        every = TURN if trees.size(self.run_shape.x) >= _CHEAP_COPY * job.most_cost else 1
        # On an accelerator the rows of a history set the turns, so there the step makes the copy itself.
        self._flags = every > 1 and (not job.record or self._single or is_cpu(job.mesh))
        flags = jax.tree.map(lambda _: True, self.run_shape.safe) if self._flags else None
        step = lambda run, job, limits: runs.step(job, run, limits, keep_every=every, keep=flags)[0]
        return jax.make_jaxpr(step)(
            self.run_shape._replace(safe=flags) if self._flags else self.run_shape, job, UNLIMITED
        )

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
        self, slots: int, longest: int, tile: Run, inputs: list[Array], limits: Limits, first: Array, last: Array
    ) -> tuple[Run, Tree]:
        """Take steps `first` to `last`, and record up to `slots` rows and blocks of points. The last may be early.

        The loop's condition is tested once in a turn, of at most `longest` steps.
        """
        job, shared, as_run = self._job(inputs), [*inputs, *limits], self._structure.unflatten
        tile = self._each(lambda run: runs.settle(job, run, limits), tile)
        length = math.ceil(job.stride / math.ceil(job.stride / longest)) if job.record else longest

        def progress(leaves: list[Array]) -> tuple[Array, Array]:
            return as_run(leaves).status == Status.RUNNING.code, as_run(leaves).nit

        def repeat(body: Callable[[Array, Carry], Carry], until: Array, carry: Carry) -> Carry:
            going = lambda carry: (carry[0] < until) & jnp.any(progress(carry[1])[0])
            return lax.while_loop(going, functools.partial(body, until), carry)

        def turn(until: Array, carry: Carry) -> Carry:
            if longest == 1:
                return carry[0] + 1, self._take_step(carry[1], shared)
            count = jnp.clip(until - carry[0], 0, length)
            return carry[0] + count, self._turn(carry[1], shared, jnp.arange(length) < count, progress)

        def turn_and_keep(until: Array, carry: Carry) -> Carry:
            tick, before = carry[0], as_run(carry[1])
            until = tick + jnp.minimum(until - tick, TURN - tick % TURN)
            flags = jax.tree.map(lambda _: jnp.zeros(before.nit.shape, bool), before.safe)
            carry = tick, jax.tree.leaves(before._replace(safe=flags))
            tick, leaves = repeat(turn, until, carry) if longest == 1 else turn(until, carry)
            safe = jax.tree.map(self._select, as_run(leaves).safe, before.x, before.safe)
            return tick, jax.tree.leaves(as_run(leaves)._replace(safe=safe))

        run_until = functools.partial(repeat, turn_and_keep if self._flags else turn)
        carry = (first, self._pack(tile))
        if not job.record:
            return self._unpack(run_until(last, carry)[1]), {}

        def fill(slot: Array, carried: tuple[Any, Tree]) -> tuple[Any, Tree]:
            row_start = (first // job.stride + slot) * job.stride
            until = row_start + jnp.minimum(job.stride, last - row_start)
            carry = (turn if longest > 1 and length == job.stride else run_until)(until, carried[0])
            tile = self._unpack(carry[1])
            points = tile.points or {}
            if points:  # a run that has stopped may still hold those of its last step
                points = points | {"nit": jnp.where(progress(carried[0][1])[0][..., None], points["nit"], NOT_MADE)}
            row = self._each(functools.partial(runs.observe, job), tile), points
            return carry, jax.tree.map(lambda rows, row: rows.at[slot].set(row, mode="drop"), carried[1], row)

        lead = (slots,) if self._single else (slots, self._layout.tile)
        shapes = self.row_shape, self.run_shape.points or {}
        rows = jax.tree.map(lambda row: jnp.zeros((*lead, *row.shape), row.dtype), shapes)
        touched = (last - 1) // job.stride + 1 - first // job.stride
        at_once = max(1, min(slots, longest // job.stride))  # a row past the last is dropped, or never read

        def fill_turn(group: Array, carried: tuple[Any, Tree]) -> tuple[Any, Tree]:
            slots = group * at_once + jnp.arange(at_once, dtype=jnp.int32)
            return lax.scan(lambda carried, slot: (fill(slot, carried), None), carried, slots)[0]

        carry, rows = lax.fori_loop(
            jnp.int32(0), -(-touched // at_once), fill_turn if at_once > 1 else fill, (carry, rows)
        )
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

    def _select(self, flags: Array, chosen: Array, other: Array) -> Array:
        axes = () if self._single else ((self._layout.axis or 0) % chosen.ndim,)
        return lax.select(lax.broadcast_in_dim(flags, chosen.shape, axes), chosen, other)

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
