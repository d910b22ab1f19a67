"""One gradient estimate: lay out a design, measure it, and combine the slopes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.space import Box, Space
from jspsa._core.types import Array, Loss, Scalar, Tree
from jspsa._measuring.objective import Objective
from jspsa.estimators._design import Design, Estimator, Measured
from jspsa.estimators._factored.evaluator import Evaluator, perturbed, require_room
from jspsa.estimators._factored.value import expand
from jspsa.estimators._per_example import Examples
from jspsa.estimators._stencil import fit_stencil

Place = tuple[Array, Scalar]  # of a probe: its round, and its side


class Estimate(NamedTuple):
    """A gradient in the working dtype, with the slope along each direction and the measurements behind them.

    `values` has each round's plus and minus side in turn; if one-sided, the plus sides and then the centre.
    `rises` has the mean of a pair less the loss between them, c² ΔᵀHΔ / 2, for one pair or more.
    """

    gradient: Tree
    slopes: Array
    values: Array
    rises: Array | None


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
    ranks: bool = False,
    units: Tree = None,
    rise: bool = False,
) -> Estimate:
    """Estimate the gradient at `params`, or only in the leaves where the tree of bools `free` is true.

    `units` has a number for each such leaf, by which its probes are stretched. `rise` measures the `rises` too.
    """
    if paired:
        objective.require_pairing()
    c = jnp.asarray(c, jnp.result_type(float))
    free = jax.tree.map(lambda _: True, params) if free is None else free
    moving, merge = trees.split(params, free)
    if not isinstance(estimator.design, Examples):
        design = _stretched(estimator.design(moving, seed, count), units, estimator.factored)
        space = _restrict(objective.space, free)
        found = _along(design, objective, moving, merge, space, c, estimator, seed, paired, when, rise)
    elif when is None:
        found = estimator.design.measure(objective, moving, merge, c, seed, paired, rise)
    else:
        estimator.design()
    values, sides = found.values, estimator.sides
    if objective.is_difference:
        differences = 2 * _ranks(jnp.concatenate([values, -values]))[: len(values)] if ranks else values
    else:
        levels = _ranks(values) if ranks else values
        pairs = levels.reshape(-1, 2).T if sides == 2 else (levels[:-1], levels[-1]) if sides else (levels, 0)
        differences = pairs[0] - pairs[1]
    slopes = differences / (c * max(sides, 1))
    _, with_zeros = trees.split(trees.zeros(params), free)
    return Estimate(with_zeros(found.combine(slopes)), slopes, values, found.rises)


def _along(
    design: Design,
    objective: Objective,
    moving: Tree,
    merge: Callable[[Tree], Tree],
    space: Space,
    c: Array,
    estimator: Estimator,
    seed: Seed,
    paired: bool,
    when: Array | None,
    rise: bool,
) -> Measured:
    """Measure along the directions of a design."""
    rounds, sides = design.rounds, estimator.sides
    stencil = fit_stencil(moving, space, c, _reach(design) if design.reach is None else design.reach, seed, sides)
    if space.box is not None and not rise:
        objective.report(reach=c * (1.0 if design.reach is None else design.reach))

    def direction(round: Array) -> Tree:
        # With one round, both sides share a direction that is drawn once, unless there is no memory to keep it in.
        return design.direction(jnp.int32(0) if rounds == 1 and estimator.batch_size != 1 else round)

    def probe(round: Array, side: Scalar) -> Tree:
        drawn = direction(round)
        dense = jax.tree.map(lambda _, factors: expand(factors), moving, drawn) if estimator.factored else drawn
        return merge(stencil.point(side * c, dense))

    def measure(size: int, *places: Callable[[Array], Place], shared: int = 1) -> Array:
        def shortcut(function: Loss, index: Array) -> Array:
            points = [perturbed(moving, direction(round), side * c) for round, side in (at(index) for at in places)]
            evaluator = Evaluator(functools.partial(require_room, min(estimator.batch_size or size, size)), index)
            return evaluator.call(lambda *xs: function(*map(merge, xs)), *points)

        measurer: Any = objective.measure_pairs if len(places) == 2 else objective.measure
        options = {
            "when": when,
            "batch_size": estimator.batch_size,
            "shortcut": shortcut if estimator.factored else None,
        }
        points = [lambda index, at=at: probe(*at(index)) for at in places]
        return measurer(*points, size, seed, shared=shared if paired else 1, **options)

    if objective.is_difference and sides:
        values = measure(rounds, lambda i: (i, 1.0), lambda i: (i, 1.0 - sides))
    elif sides == 2:
        values = measure(2 * rounds, lambda i: (i >> 1, jnp.where(i & 1, -1.0, 1.0)), shared=2)
    elif sides == 1:
        values = measure(rounds + 1, lambda i: (i % rounds, jnp.where(i < rounds, 1.0, 0.0)), shared=rounds + 1)
    else:
        values = measure(rounds, lambda i: (i, 1.0))

    def once(name: str, point: Tree) -> Array:
        """If paired, it has the key of the first round."""
        return objective.measure(lambda _: point, 1, seed if paired else seed.fold(name))[0]

    rises = None
    if rise:
        centre = values[-1] if sides == 1 else once("centre", merge(stencil.centre))
        ends = values if sides == 2 else jnp.stack([values[0], once("mirror", probe(jnp.int32(0), -1.0))])
        rises = ends.reshape(-1, 2)[: 1 if paired else None].mean(1) - centre
    return Measured(values, lambda slopes: stencil.unstretch(design.combine(slopes)), rises)


def _stretched(design: Design, units: Tree, factored: bool) -> Design:
    def stretch(unit: Array, leaf: Any) -> Any:
        return (unit * leaf[0], *leaf[1:]) if factored else unit * leaf

    if units is None:
        return design
    return Design(
        design.rounds,
        lambda index: jax.tree.map(stretch, units, design.direction(index)),
        lambda slopes: jax.tree.map(jnp.divide, design.combine(slopes), units),
        design.reach and jax.tree.map(lambda unit: unit * design.reach, units),
    )


def _ranks(values: Array) -> Array:
    """From -1/2 for the least to 1/2 for the greatest. Equal values share a rank, and a failure stays NaN."""
    if len(values) < 2:
        raise ValueError("`ranks=True` needs two measurements or more in an estimate. Raise `samples`.")
    ordered, last = jnp.sort(values), jnp.sum(jnp.isfinite(values), dtype=values.dtype) - 1
    places = (jnp.searchsorted(ordered, values, "left") + jnp.searchsorted(ordered, values, "right")).astype(last.dtype)
    return jnp.where(jnp.isfinite(values), (places - 1 - last) / (2 * jnp.maximum(last, 1)), jnp.nan)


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
