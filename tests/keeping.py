"""A method that keeps its measurements and stands at the best of them, so that its answer shows what it was given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._measuring.archive import Archive
from jspsa._measuring.method import measuring
from jspsa._measuring.recipe import recipe


class Kept(NamedTuple):
    count: jax.Array
    archive: Archive


@recipe
def best_seen(max_evals, workers=4):
    def step(updates, state, params, objective, seed):
        x = trees.ravel(params)
        moves = 0.3 * jax.random.normal(seed.key(), (workers, x.size), x.dtype)
        archive = objective.remember(state.archive, x[None] + moves, seed.fold("measure"))
        objective.report(budget=max_evals, workers=workers, final_evals=lambda budget: 2)
        response = objective.response
        excess = jnp.maximum(archive.values[:, response.size - response.constraints :], 0).sum(axis=1)
        values = response.loss(archive.values.reshape(-1, *response.shape)) + 1e3 * excess
        best = archive.points[jnp.argmin(jnp.where(archive.done, values, jnp.inf))]
        return trees.unravel(jnp.where(archive.done.any(), best - x, 0), params), Kept(state.count + 1, archive)

    return measuring("best_seen", lambda params: Kept(jnp.int32(0), Archive.empty(max_evals, params)), step)
