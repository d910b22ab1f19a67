"""The measurements of one of `auto`'s steps, as comparisons of two points, whatever kind the loss is."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Scalar, Tree
from jspsa._core.xla import materialize
from jspsa._measuring.objective import Objective
from jspsa._methods.auto.plan import Plan, real


class Readings(NamedTuple):
    """The loss at the two points of each check and of each pair; NaN where it failed or was not measured.

    Attributes:
        pairs: How many were measured.
        round: That of each pair.
        is_anchored: Whether a pair's mean is known. Of a `difference` loss only some are, relative to the iterate.
    """

    iterate: Array
    reference: Array
    plus: Array
    minus: Array
    pairs: Scalar
    round: np.ndarray
    is_anchored: np.ndarray


def compare(objective: Objective, plan: Plan, x: Array, references: Array, moves: Array, seed: Seed) -> Readings:
    """Measure the iterate `x` against each of `references`, and `x` plus each of `moves` against `x` minus it."""
    if plan.batch.every > 1:
        return _by_turns(objective, plan, x, references, moves, seed)
    batch, checks, pairs = plan.batch, plan.batch.checks, len(moves)
    place = np.arange(batch.comparisons) % batch.round
    # Of a `difference` loss, the two sides of a round's first pair each meet the iterate.
    is_minus_side = (place == 2) & batch.is_difference
    check, pair, minus_side = map(np.flatnonzero, (place == 0, (place > 0) & ~is_minus_side, is_minus_side))
    rows = np.zeros((batch.comparisons, 2), np.int32)
    rows[check, 1] = 1 + np.arange(checks)
    rows[pair] = 1 + checks + np.arange(pairs)[:, None] + [0, pairs]
    rows[minus_side, 0], rows[minus_side - 1, 1] = rows[minus_side - 1, 1], 0
    points = jnp.concatenate([x[None], references, x[None] + moves, x[None] - moves])[rows.ravel()]

    def point(index: Array) -> Tree:
        return trees.unravel(points[index], objective.like)

    if not batch.is_difference:
        values = real(objective.measure(point, batch.cost, seed, shared=2 * batch.round if batch.paired else 1))
        sides = [values[2 * places + side] for places in (check, pair) for side in (0, 1)]
        return Readings._make([*sides, pairs, pair // batch.round, np.ones(pairs, bool)])
    first, second, shared = lambda i: point(2 * i), lambda i: point(2 * i + 1), batch.round if batch.paired else 1
    values = real(objective.measure_pairs(first, second, batch.cost, seed, shared=shared))
    is_anchored, own = np.isin(pair + 1, minus_side), values[pair]
    above = jnp.where(is_anchored, own, own / 2), jnp.where(is_anchored, values[pair + is_anchored], -own / 2)
    return Readings(0 * values[check], -values[check], *above, pairs, pair // batch.round, is_anchored)


def _by_turns(objective: Objective, plan: Plan, x: Array, references: Array, moves: Array, seed: Seed) -> Readings:
    """For a round that takes several steps. At the step of its check, that takes the place of the first pair."""
    pairs = len(moves)
    is_check = plan.is_check & (np.arange(pairs) == 0)[:, None]
    moves = materialize(jnp.where(is_check, references - x[None], moves))
    sides = materialize(jnp.where(is_check, np.array([[0, 1]]), np.array([[1, -1]])).astype(x.dtype).ravel())

    def point(index: Array) -> Tree:
        return trees.unravel(x + sides[index] * moves[index >> 1 if pairs > 1 else 0], objective.like)

    values = real(objective.measure(point, 2 * pairs, seed)).reshape(pairs, 2)
    probed, rounds = jnp.where(is_check, jnp.nan, values), np.zeros(pairs, int)
    return Readings(values[:1, 0], values[:1, 1], *probed.T, pairs - real(plan.is_check), rounds, rounds == 0)  # type: ignore[call-arg]
