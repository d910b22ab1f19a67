"""What an estimator is: a rule that lays out the directions of one estimate."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._core.xla import materialize
from jspsa._measuring.recipe import Reproducible

Direction = Callable[[Array], Tree]


class Design(NamedTuple):
    """The directions of one estimate.

    Attributes:
        rounds: How many there are.
        direction: The i-th, Δ_i, for a traced i.
        combine: The gradient, from the measured slope along each direction. A slope that failed is NaN.
        reach: A bound on the size of Δ's entries, which keeps probes in a box. None has it read off the draws.
    """

    rounds: int
    direction: Direction
    combine: Callable[[Array], Tree]
    reach: float | None = 1.0


class Measured(NamedTuple):
    """The `values` of one estimate, as in `Estimate`, its `combine`, and by how much some pairs exceed their centre."""

    values: Array
    combine: Callable[[Array], Tree]
    rises: Array | None


@dataclasses.dataclass(frozen=True)
class Estimator(Reproducible):
    """The type of what the functions in `jspsa.estimators` return. Its fields are internal."""

    design: Callable[[Tree, Seed, Array], Design]  # of the parameters, the step's seed and the step count
    sides: int = 2  # 2: at ±cΔ. 1: at +cΔ, against one measurement at the centre. 0: at +cΔ alone.
    batch_size: int | None = None
    cyclic: bool = False  # whether the step count, and not the seed, picks the directions
    factored: bool = False  # whether each leaf of a direction is a tuple of factors, as in `Factored`

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", checks.whole("batch_size", self.batch_size))


def mean_weights(slopes: Array) -> Array:
    """Weights that average over the slopes that did not fail; all zero if none is left."""
    good = jnp.isfinite(slopes)
    return materialize(jnp.where(good, slopes, 0) / jnp.maximum(jnp.sum(good, dtype=slopes.dtype), 1))


def pooled(values: Array, leaves: Array) -> Array:
    """One leaf of aux from the probes' own: the mean where their `values` did not fail, or if no float, the first."""
    if not jnp.issubdtype(leaves.dtype, jnp.inexact):
        return leaves[0]
    good = jnp.expand_dims(jnp.isfinite(values), range(1, leaves.ndim))
    return jnp.mean(leaves, axis=0, where=good)


def weighted_sum(direction: Direction, weights: Array, batch_size: int | None = None) -> Tree:
    """Σ weights[i] * direction(i), with no more than `batch_size` directions in memory."""

    def term(index: Array) -> Tree:
        return trees.scaled(weights[index], direction(index))

    rounds = len(weights)
    if rounds == 1:
        return trees.scaled(weights[0], direction(jnp.int32(0)))
    if batch_size is None or batch_size >= rounds:
        terms = jax.vmap(trees.scaled)(weights, jax.vmap(direction)(jnp.arange(rounds, dtype=jnp.int32)))
        return jax.tree.map(lambda leaf: jnp.sum(leaf, axis=0), terms)
    return lax.fori_loop(1, rounds, lambda index, total: trees.add(total, term(index)), term(jnp.int32(0)))


def averaging(
    rounds: int, direction: Direction, batch_size: int | None, dual: Direction | None = None, reach: float | None = 1.0
) -> Design:
    """The design whose estimate is the mean of slope_i * dual(i). `dual` is `direction` unless it is given."""
    return Design(rounds, direction, lambda s: weighted_sum(dual or direction, mean_weights(s), batch_size), reach)
