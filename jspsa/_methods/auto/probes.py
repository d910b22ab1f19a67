"""The measurements of one of `auto`'s steps, as comparisons of two points, whatever kind the loss is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.objective import Objective
from jspsa._core.types import Array
from jspsa._methods.auto.plan import Batch, Plan

UNEVEN = 0.5  # an entry's square is 1 plus or minus this


def directions(plan: Plan, pairs: int, stream: Seed, seed: Seed) -> Array:
    """A row of signs for each pair, each entry with one of two sizes.

    Rows in turn are those of a Hadamard matrix, with its columns' signs drawn anew from `stream` at each pass. So
    they are nearly orthogonal. With signs alone, no pair would tell which parameter its curvature came from.
    """
    like, order = jnp.zeros(plan.parameters, jnp.float32), (plan.parameters - 1).bit_length()

    def direction(index: Array | int) -> Array:
        if plan.explore:  # only a smooth kernel blurs ripples of every length
            return seed.normals(plan.parameters, index)
        row = plan.pairs + index
        flips = lax.population_count(lax.iota(jnp.int32, plan.parameters) & row) & 1
        signs = stream.signs(like, row >> order) * (1 - 2 * flips).astype(like.dtype)
        return signs * jnp.where(seed.signs(like, index) > 0, (1 + UNEVEN) ** 0.5, (1 - UNEVEN) ** 0.5)

    return direction(0)[None] if pairs == 1 else jax.vmap(direction)(jnp.arange(pairs, dtype=jnp.int32))


class Readings(NamedTuple):
    """The loss at the two points of each check and of each pair; NaN where it failed.

    Of a `difference` loss they are relative to the iterate, and only the pairs that are `anchored` have a true mean.
    """

    iterate: Array
    reference: Array
    plus: Array
    minus: Array
    anchored: np.ndarray
    round: np.ndarray  # of each pair


def arrange(batch: Batch, iterate: Array, references: Array, plus: Array, minus: Array) -> Array:
    """Both points of each comparison in turn. There are no `references` in a step without checks."""
    checks, pairs = len(references), len(plus)
    points = jnp.concatenate([jnp.broadcast_to(iterate, references.shape), references, plus, minus])
    check, pair, minus_side = _places(batch, checks > 0)
    rows = np.zeros((batch.comparisons, 2), int)  # the iterate, wherever nothing else is put
    rows[check, 1] = checks + np.arange(checks)
    rows[pair] = 2 * checks + np.arange(pairs)[:, None] + [0, pairs]
    rows[minus_side, 0], rows[minus_side - 1, 1] = rows[minus_side - 1, 1], 0
    return _take(points, rows.ravel())


def measure(batch: Batch, objective: Objective, points: Array, seed: Seed) -> Array:
    def point(index: Array) -> Array:
        chosen = jnp.where(index == 0, points[0], points[1]) if len(points) == 2 else points[index]
        return trees.unravel(chosen, objective.like)

    if batch.is_difference:
        first, second, shared = lambda i: point(2 * i), lambda i: point(2 * i + 1), batch.round if batch.paired else 1
        return objective.measure_pairs(first, second, batch.cost, seed, shared=shared)
    return objective.measure(point, batch.cost, seed, shared=2 * batch.round if batch.paired else 1)


def read(batch: Batch, values: Array, checking: bool) -> Readings:
    check, pair, minus_side = _places(batch, checking)
    round = pair // batch.round
    if not batch.is_difference:
        sides = (_take(values, 2 * places + side) for places in (check, pair) for side in (0, 1))
        return Readings(*sides, np.ones(len(pair), bool), round)  # type: ignore[call-arg]
    anchored, own = np.isin(pair + 1, minus_side), values[pair]
    plus, minus = jnp.where(anchored, own, own / 2), jnp.where(anchored, values[pair + anchored], -own / 2)
    return Readings(0 * values[check], -values[check], plus, minus, anchored, round)


def _places(batch: Batch, checking: bool) -> tuple[np.ndarray, ...]:
    """Which comparisons are checks, which are pairs, and which are the minus side of the pair before them."""
    place = np.arange(batch.comparisons) % batch.round
    is_check, is_minus_side = (place == 0) & checking, (place == 2) & batch.is_difference
    return tuple(map(np.flatnonzero, (is_check, ~is_check & ~is_minus_side, is_minus_side)))


def _take(array: Array, rows: np.ndarray) -> Array:
    """`array[rows]`, as a slice if it can be, which is quicker to compile and to run."""
    first = rows[0] if len(rows) else 0
    return array[first : first + len(rows)] if np.all(np.diff(rows) == 1) else array[rows]
