"""One gradient estimate: lay out a design, measure it, and combine the slopes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import Box, Space
from jspsa._core.types import Array, Loss, Scalar, Tree
from jspsa._measuring.objective import Objective
from jspsa.estimators._design import Design, Estimator
from jspsa.estimators._factored.evaluator import Evaluator, perturbed
from jspsa.estimators._factored.value import Factored, expand
from jspsa.estimators._stencil import fit_stencil

Place = tuple[Array, Scalar]  # of a probe: its round, and its side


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

    if objective.space.box is not None:
        objective.report(reach=c * (1.0 if design.reach is None else design.reach))

    def direction(round: Array) -> Tree:
        # With one round, both sides share a direction that is drawn once, unless there is no memory to keep it in.
        return design.direction(jnp.int32(0) if design.rounds == 1 and estimator.batch_size != 1 else round)

    def probe(round: Array, side: Scalar) -> Tree:
        drawn = direction(round)
        dense = jax.tree.map(lambda _, factors: expand(factors), moving, drawn) if estimator.factored else drawn
        return merge(stencil.point(side * c, dense))

    def shortcut(function: Loss, index: Array, *places: Place) -> Array:
        at_once = min(estimator.batch_size or math.inf, 2 * design.rounds)
        points = [perturbed(moving, direction(round), side * c) for round, side in places]
        evaluator = Evaluator(functools.partial(_require_room, int(at_once)), index)
        return evaluator.call(lambda *xs: function(*map(merge, xs)), *points)

    values, differences = _measure(objective, probe, shortcut, design.rounds, estimator, seed, paired, when)
    slopes = differences / (c * max(estimator.sides, 1))
    _, with_zeros = trees.split(trees.zeros(params), free)
    return Estimate(with_zeros(stencil.unstretch(design.combine(slopes))), slopes, values)


def _measure(
    objective: Objective,
    probe: Callable[[Array, Scalar], Tree],
    shortcut: Callable[..., Array],
    rounds: int,
    estimator: Estimator,
    seed: Seed,
    paired: bool,
    when: Array | None,
) -> tuple[Array, Array]:
    """The measurements, and the change in the loss along each round."""
    sides = estimator.sides

    def options(*places: Callable[[Array], Place]) -> dict[str, Any]:
        fast = (lambda f, i: shortcut(f, i, *(place(i) for place in places))) if estimator.factored else None
        return {"when": when, "batch_size": estimator.batch_size, "shortcut": fast}

    if objective.is_difference and sides:
        first, second = lambda i: (i, 1.0), lambda i: (i, 1.0 - sides)
        values = objective.measure_pairs(
            lambda i: probe(*first(i)), lambda i: probe(*second(i)), rounds, seed, **options(first, second)
        )
        return values, values
    place: Callable[[Array], Place]
    if sides == 2:
        size, shared, place = 2 * rounds, 2, lambda i: (i >> 1, jnp.where(i & 1, -1.0, 1.0))
    elif sides == 1:
        size, shared, place = rounds + 1, rounds + 1, lambda i: (i % rounds, jnp.where(i < rounds, 1.0, 0.0))
    else:
        size, shared, place = rounds, 1, lambda i: (i, 1.0)
    values = objective.measure(lambda i: probe(*place(i)), size, seed, shared=shared if paired else 1, **options(place))
    if sides == 2:
        pairs = values.reshape(rounds, 2)
        return values, pairs[:, 0] - pairs[:, 1]
    return values, values[:-1] - values[-1] if sides else values


def _require_room(probes: int, value: Factored, reason: str) -> None:
    checks.fits_in_memory(
        f"`low_rank` has to build params{min(value.leaves)} for each of {probes:,} probes, since {reason}. That",
        probes * value.size * 4,
        "Set `batch_size`, or freeze that leaf with `mask`.",
    )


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

    if space.projection is not None and not all(jax.tree.leaves(free)):
        raise ValueError("`projection` may move the leaves that `mask` freezes. Leave them out of `x0` instead.")
    return Space._make([space.box and Box(*map(part, space.box)), *map(part, space[1:-1]), space.projection])


def free_leaves(mask: Any, params: Tree) -> Tree:
    """A bool for each leaf, from the `mask` of `estimate_gradient`."""
    mask = mask(params) if trees.is_function(mask) else True if mask is None else mask
    try:
        return jax.tree.map(bool, jax.tree.broadcast(mask, params))
    except (ValueError, TypeError) as error:
        raise ValueError(
            "`mask` must hold one Python bool for each leaf (or subtree) of the parameters. "
            "To freeze single entries, give them `lower == upper`."
        ) from error
