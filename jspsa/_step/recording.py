"""Batches of measurements as rows of `Result.points`. It serves JAX arrays in a loop, and NumPy arrays on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks
from jspsa._core.keys import integer_seeds
from jspsa._core.types import Tree
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Probes
from jspsa._results.rows import NOT_MADE


def as_points(job: TracedJob, batches: list[Probes], nit: Any) -> dict[str, Tree]:
    """A row for each measurement of `batches`, made after `nit` steps. That has the axes that come before the rows."""
    xp: Any = jnp if checks.is_traced(batches, nit) else np
    observations = job.landscape.observations
    has_pairs = any(len(batch.points) == 2 for batch in job.batches)

    def rows(batch: Probes) -> dict[str, Tree]:
        shape, values = batch.keys.shape[:-1], batch.values
        values = xp.where(xp.isfinite(values), values, np.nan)
        found = {"x": batch.points[0], "seed": integer_seeds(batch.keys, np.int32)}
        if has_pairs:
            absent = jax.tree.map(lambda leaf: xp.full_like(leaf, np.nan), batch.points[0])
            found["y"] = batch.points[1] if len(batch.points) == 2 else absent
        if observations is not None and values.shape == shape:  # a function of the method's own
            found["output"] = xp.full((*shape, observations.size), np.nan, values.dtype)
        elif observations is not None:
            data, sigma = (
                xp.broadcast_to(xp.asarray(v), values.shape) for v in (observations.data, observations.sigma)
            )
            found["output"] = values
            values = xp.sum(xp.where(xp.isnan(data), 0, (values - data) / sigma) ** 2, axis=-1)
        made = xp.broadcast_to(batch.wanted, shape)
        return found | {"value": values, "nit": xp.where(made, xp.asarray(nit)[..., None], NOT_MADE)}

    return jax.tree.map(lambda *parts: xp.concatenate(parts, np.ndim(nit)), *map(rows, batches))


def no_points(job: TracedJob, x: Tree) -> dict[str, Tree]:
    """The rows of a step that has made no measurement."""
    batches = job.batches
    if job.records("fun"):
        point = jax.tree.map(lambda leaf: leaf[None], x)
        values = jnp.zeros((1, *job.value_shape))
        batches = [*batches, Probes(jnp.asarray(False), jnp.zeros((1, 2), jnp.uint32), (point,), values)]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), batches)
    return as_points(job, blank, jnp.int32(0))
