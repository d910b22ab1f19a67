"""A step whose measurements are made elsewhere, served by the same `update` as a JAX loss.

The step reads the answers to its batches from its arguments. Replaying it shows which points it wants; once it has
every answer, the replay is the step. Everything here is traced under x64. It takes and returns one float64 vector,
which holds every narrower float and every count exactly, since a compiled call costs time for each array.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._batching.jaxprs import dependence
from jspsa._core import checks, trees
from jspsa._core.types import Array, Tree
from jspsa._measuring.archive import map_archive
from jspsa._problem.budget import UNLIMITED, Limits
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Measurements
from jspsa._results.result import Result
from jspsa._step import run as runs
from jspsa._step.at_iterate import final_batch
from jspsa._step.conclusion import conclude
from jspsa._step.run import Run

_BYTES_PER_CALL = 500  # of Python objects, while a measurement is under way


class Span:
    """Where a leaf lies in the vector."""

    def __init__(self, start: int, leaf: Any) -> None:
        self.shape, self.dtype = np.shape(leaf), jnp.result_type(leaf)
        self.slice = slice(start, start + math.prod(self.shape))

    def read(self, vector: Any) -> Any:
        return vector[self.slice].reshape(self.shape).astype(self.dtype)


def pack(tree: Tree, library: Any = jnp) -> Any:
    return library.concatenate([library.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])


def unpack(spans: Tree, vector: Any) -> Tree:
    """The tree, or any part of it, from a NumPy or JAX vector."""
    leaves, structure = trees.flatten(spans)
    return structure.unflatten([span.read(vector) for span in leaves])


class Attempt(NamedTuple):
    """The input of a replay: a run, its limits, and what has been told of each batch of its next step.

    If it `stays`, the step is not taken. `next_batches` are then its own, rounded as in a run that was never resumed.
    """

    run: Run
    limits: Limits
    told: list[Any]
    stays: Any = np.False_


class Replayed(NamedTuple):
    """The output of a replay. `following`, `row` and `next_batches` hold if all of `batches` had been told."""

    following: Attempt
    row: dict[str, Tree]
    batches: list[Measurements]
    next_batches: list[Measurements]


class Replay:
    """The compiled functions of a job on the host. Each takes the job's arrays as its `inputs`.

    Attributes:
        sizes: The number of measurements in each batch.
        stages: The batches in groups. Those of a group do not depend on one another, so they go out together.
        spans: Where a `Replayed` lies in the vector that `replay` returns. That begins with its `Attempt`.
    """

    def __init__(self, job: TracedJob) -> None:
        inputs, structure = trees.flatten(job)
        self._job, self._replicates = structure.unflatten, job.replicates
        self.run_shape = jax.eval_shape(runs.start, job, None)[0]
        self.row_shape = jax.eval_shape(runs.observe, job, self.run_shape)
        told: list[Any] = [batch.values for batch in job.batches]
        told += [jax.ShapeDtypeStruct((1, *job.response.shape), np.float64)] * job.records("fun")
        self.sizes = [len(values) for values in told]
        if job.costs.remembered is not None:
            told[job.costs.remembered] = job.archive
        self._attempt = jax.jit(self._attempt_step)  # traced once for its three uses
        self.stages = self._find_stages(inputs, Attempt(self.run_shape, UNLIMITED, told))

        self.lead = lead = () if job.replicates is None else (job.replicates,)
        numbers, calls = trees.size((self.run_shape, told, job.batches)), sum(self.sizes)
        checks.fits_in_memory(
            f"The states and points of {job.replicates or 1:,} replicates of a black box",
            (job.replicates or 1) * (4 * 8 * numbers + _BYTES_PER_CALL * calls),
            "Use fewer `replicates`, or a method with a smaller state and fewer measurements in a step.",
        )
        run, told = jax.tree.map(lambda v: jax.ShapeDtypeStruct((*lead, *v.shape), v.dtype), (self.run_shape, told))
        self.spans: Any = trees.map_with_offset(
            Span, jax.eval_shape(self._replay, inputs, Attempt(run, UNLIMITED, told))
        )
        jit = functools.partial(jax.jit, compiler_options=job.compiler_options)
        self.replay = jit(lambda inputs, vector: pack(self._replay(inputs, unpack(self.spans.following, vector))))
        self.start, self.recall, self.conclude = map(jit, (self._start, self._recall, self._conclude))
        self.final_batch = jit(self._final_batch, static_argnums=2)

    def _attempt_step(self, inputs: list[Array], attempt: Attempt) -> tuple[list[Measurements], Run]:
        job = self._job(inputs)
        run, batches = runs.step(job, runs.settle(job, attempt.run, attempt.limits), attempt.limits, attempt.told)
        return [batch._replace(values=None) for batch in batches], run  # type: ignore[arg-type]

    def _find_stages(self, inputs: list[Array], attempt: Attempt) -> list[list[int]]:
        program, outputs = jax.make_jaxpr(self._attempt, return_shape=True)(inputs, attempt)
        unmarked = jax.tree.map(lambda _: False, (inputs, attempt._replace(told=[])))
        stages: list[list[int]] = [[]]
        for batch in range(len(attempt.told)):
            told = [i in stages[-1] for i, answer in enumerate(attempt.told) for _ in jax.tree.leaves(answer)]
            marks = [*jax.tree.leaves(unmarked)[:-1], *told, False]
            reached = jax.tree.unflatten(jax.tree.structure(outputs), dependence(program.jaxpr, marks))
            if any(jax.tree.leaves(reached[0][batch])):
                stages.append([])
            stages[-1].append(batch)
        return stages

    def _each(self, function: Callable[..., Tree], *own: Tree) -> Tree:
        return function(*own) if self._replicates is None else jax.vmap(function)(*own)

    def _replay(self, inputs: list[Array], attempt: Attempt) -> Replayed:
        def one(run: Run, told: list[Array]) -> tuple[Any, ...]:
            batches, after = self._attempt(inputs, Attempt(run, attempt.limits, told))
            run, blank = trees.select(attempt.stays, run, after), jax.tree.map(jnp.zeros_like, told)
            next_batches, _ = self._attempt(inputs, Attempt(run, attempt.limits, blank))
            return run, blank, runs.observe(self._job(inputs), run), batches, next_batches

        run, blank, *rest = self._each(one, attempt.run, attempt.told)
        return Replayed(Attempt(run, attempt.limits, blank), *rest)

    def _start(self, inputs: list[Array]) -> tuple[Run, Array]:
        indices = self._replicates and jnp.arange(self._replicates, dtype=jnp.int32)
        return self._each(functools.partial(runs.start, self._job(inputs)), indices)

    def _final_batch(self, inputs: list[Array], run: Run, capacity: int) -> Measurements:
        return self._each(lambda run: final_batch(self._job(inputs), run.x, run.seed, run.nit, capacity, None), run)

    def _recall(self, inputs: list[Array], run: Run) -> Run:
        def one(run: Run) -> Run:
            return run._replace(state=map_archive(self._job(inputs).objective(run.x).archived, run.state))

        return self._each(one, run)

    def _conclude(self, inputs: list[Array], run: Run, values: Array, made: Array, unfinished: Array) -> Result:
        return self._each(functools.partial(conclude, self._job(inputs), unfinished=unfinished), run, values, made)
