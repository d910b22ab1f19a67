"""A run as rows of `Result.history`, and its batches of measurements as rows of `Result.points`."""

from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core.keys import integer_seeds
from jspsa._core.types import Array, Tree
from jspsa._losses.response import Response
from jspsa._problem.budget import Limits
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Measurements
from jspsa._results.status import Status
from jspsa._storage.rows import NOT_MADE


def shown(job: TracedJob, run: Any) -> dict[str, Tree]:
    """What a row of the history is made from."""
    known = run._asdict() | {"x": job.space.feasible(run.x), "measured": run.trend.last}
    return {source: known[source] for _, source in job.sources} | ({"x": known["x"]} if job.observers else {})


def as_row(job: TracedJob, known: dict[str, Tree]) -> dict[str, Tree]:
    row = {name: known[source] for name, source in job.sources}
    return row | {name: observer(known["x"]) for name, observer in job.observers.items()}


def first_marks(job: TracedJob, run: Any) -> dict[str, Tree]:
    return jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, jnp.shape(job.at_evals)), shown(job, run))


def marked(job: TracedJob, run: Any, due: Any) -> Any:
    """A step writes the first row that it is within. It cannot know whether the next will be within that too."""
    place = jnp.where(due, _next_row(job, jnp.maximum(run.nfev, 1)), jnp.size(job.at_evals))  # 0 is always the start
    put = lambda rows, row: rows.at[place].set(row, mode="drop")
    return run._replace(marks=jax.tree.map(put, run.marks, shown(job, run)))


def steps_in_row(job: TracedJob, run: Any, limits: Limits) -> Array:
    """How many of the next steps are sure to write the same row."""
    most = jnp.iinfo(jnp.int32).max
    count = jnp.take(job.at_evals, _next_row(job, run.nfev + limits.step_cost), mode="fill", fill_value=most)
    return jnp.where(run.status == Status.RUNNING.code, (count - run.nfev) // job.most_cost, most)


def may_be_row(job: TracedJob, run: Any, limits: Limits) -> Array:
    """Whether this may be the last step within a count, and so is worth one more measurement for "fun"."""
    place = _next_row(job, run.nfev + 1)
    is_near = jnp.minimum(jnp.take(job.at_evals, place, mode="clip"), limits.evals) - run.nfev <= job.most_cost
    ends = (run.status != Status.RUNNING.code) | (run.nit >= limits.steps)
    return (place < jnp.size(job.at_evals)) & (is_near | ends)


def marked_history(job: TracedJob, marks: dict[str, Tree]) -> dict[str, Tree]:
    """A row that no step wrote repeats the one before. The user's functions of `x` are called only here."""
    latest = jax.lax.cummax(jnp.where(marks["nit"] > 0, jnp.arange(len(marks["nit"])), 0))
    return jax.lax.map(lambda place: as_row(job, jax.tree.map(lambda rows: rows[place], marks)), latest)


def _next_row(job: TracedJob, nfev: Array) -> Array:
    return jnp.sum(job.at_evals < nfev, dtype=jnp.int32)


def as_points(job: TracedJob, batches: list[Measurements], nit: Any) -> dict[str, Tree]:
    """A row for each measurement of `batches`, made after `nit` steps."""
    has_pairs = any(len(batch.points) == 2 for batch in job.batches)

    def rows(batch: Measurements) -> dict[str, Tree]:
        found = {"x": batch.points[0], "seed": integer_seeds(batch.keys, jnp.int32)}
        if has_pairs:
            absent = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), batch.points[0])
            found["y"] = batch.points[1] if len(batch.points) == 2 else absent
        if batch.values.shape[1:] == job.response.shape:
            found |= job.response.columns(batch.values)
        else:  # a function of the method's own
            blank = jnp.full((len(batch.values), *job.response.shape), jnp.nan, batch.values.dtype)
            found |= job.response.columns(blank) | Response().columns(batch.values)
        return found | {"nit": jnp.where(batch.wanted, nit, NOT_MADE)}

    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(rows, batches))


def no_points(job: TracedJob, x: Tree) -> dict[str, Tree]:
    """The rows of a step that has made no measurement."""
    batches = job.batches
    if job.records("fun"):
        point = jax.tree.map(lambda leaf: leaf[None], x)
        values = jnp.zeros((1, *job.response.shape))
        batches = [*batches, Measurements(jnp.zeros(1, bool), jnp.zeros((1, 2), jnp.uint32), (point,), values)]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), batches)
    return as_points(job, blank, jnp.int32(0))
