"""Batches of measurements as rows of `Result.points`."""

from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core.keys import integer_seeds
from jspsa._core.types import Tree
from jspsa._losses.response import Response
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Measurements
from jspsa._storage.rows import NOT_MADE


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
