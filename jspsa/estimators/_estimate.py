"""One gradient estimate: lay out a design, measure it, and combine the slopes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.objective import Objective
from jspsa._core.space import Box, Space
from jspsa._core.types import Array, Scalar, Tree
from jspsa.estimators._design import Design, Estimator
from jspsa.estimators._stencil import fit_stencil


class Estimate(NamedTuple):
    """A gradient in the working dtype, with the slope along each direction and the measurements behind them.

    `values` has each round's plus and minus side in turn; if one-sided, the plus sides and then the centre.
    """

    gradient: Tree
    slopes: Array
    values: Array


def estimate(
    objective: Objective,
    params: Tree,
    c: Scalar,
    estimator: Estimator,
    seed: Seed,
    count: Array,
    *,
    paired: bool = False,
    when: Array | None = None,
    free: Tree = None,
) -> Estimate:
    """Estimate the gradient at `params`, or only in the leaves where the tree of bools `free` is true."""
    if paired:
        objective.require_pairing()
    c = jnp.asarray(c, jnp.result_type(float))
    free = jax.tree.map(lambda _: True, params) if free is None else free
    moving, merge = trees.split(params, free)
    design = estimator.design(moving, seed, count)
    reach = _reach(design) if design.reach is None else design.reach
    stencil = fit_stencil(moving, _restrict(objective.space, free), c, reach, seed, estimator.sides)

    def probe(round: Array, side: Scalar) -> Tree:
        # With one round, both sides share a direction that is drawn once, unless there is no memory to keep it in.
        shared = design.rounds == 1 and estimator.batch_size != 1
        return merge(stencil.point(side * c, design.direction(jnp.int32(0) if shared else round)))

    values, differences = _measure(objective, probe, design.rounds, estimator, seed, paired, when)
    slopes = differences / (c * max(estimator.sides, 1))
    _, with_zeros = trees.split(trees.zeros(params), free)
    return Estimate(with_zeros(stencil.unstretch(design.combine(slopes))), slopes, values)


def _measure(
    objective: Objective,
    probe: Callable[[Array, Scalar], Tree],
    rounds: int,
    estimator: Estimator,
    seed: Seed,
    paired: bool,
    when: Array | None,
) -> tuple[Array, Array]:
    """The measurements, and the change in the loss along each round."""
    sides = estimator.sides
    options: dict[str, Any] = {"when": when, "batch_size": estimator.batch_size}
    if objective.is_difference and sides:
        values = objective.measure_pairs(
            lambda i: probe(i, 1.0), lambda i: probe(i, 1.0 - sides), rounds, seed, **options
        )
        return values, values
    if sides == 2:
        size, shared, point = 2 * rounds, 2, lambda i: probe(i >> 1, jnp.where(i & 1, -1.0, 1.0))
    elif sides == 1:
        size, shared, point = rounds + 1, rounds + 1, lambda i: probe(i % rounds, jnp.where(i < rounds, 1.0, 0.0))
    else:
        size, shared, point = rounds, 1, lambda i: probe(i, 1.0)
    values = objective.measure(point, size, seed, shared=shared if paired else 1, **options)
    if sides == 2:
        pairs = values.reshape(rounds, 2)
        return values, pairs[:, 0] - pairs[:, 1]
    return values, values[:-1] - values[-1] if sides else values


def _reach(design: Design) -> Tree:
    """Each coordinate's largest entry over the directions. Without bounds nothing reads it, and XLA drops it."""

    def size(index: Array) -> Tree:
        return jax.tree.map(jnp.abs, design.direction(index))

    first = size(jnp.int32(0))
    if design.rounds == 1:
        return first
    return lax.fori_loop(1, design.rounds, lambda i, most: jax.tree.map(jnp.maximum, most, size(i)), first)


def _restrict(space: Space, free: Tree) -> Space:
    def part(tree: Tree) -> Tree:
        return None if tree is None else trees.split(tree, free)[0]

    return Space(space.box and Box(*map(part, space.box)), part(space.scale), part(space.integer))
