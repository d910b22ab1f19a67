"""The parameters as one vector: their bounds, whole numbers, priors and typical changes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.space import Space
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import spread
from jspsa._losses.noise import FlatPrior, flat_prior
from jspsa._measuring.objective import Objective


class Ground(NamedTuple):
    """Vectors in the method's units. A field that is not in use is None.

    Attributes:
        unit: Each parameter's `scale`, or a third of its range, or its largest size so far, or 1.
        free: Whether its bounds differ.
        least: The least change that rounding leaves nearly whole.
        grain: The distance to the next whole number for each that must be one, and zero for the others.
        box: The lower and the upper bounds.
        prior: The centres, and 1 over the standard deviations, which is 0 for no prior.
        project: The user's projection.
    """

    unit: Array
    free: Array
    least: Array
    grain: Array | None
    box: tuple[Array, Array] | None
    prior: tuple[Array, Array] | None
    project: Callable[[Array], Array] | None


def ground_at(objective: Objective, params: Tree, x: Array, before: Array) -> Ground:
    """`before` is the last ground's `unit`, or zero."""
    space, point = objective.space, trees.unravel(x, params)
    per_user = trees.ravel(space.unit(point))
    spacing = jax.tree.map(
        lambda like, v: jnp.finfo(jnp.result_type(like)).eps * jnp.abs(v), objective.like, space.to_user(point)
    )
    least = 8 * jnp.maximum(trees.ravel(spacing) * per_user, jnp.finfo(x.dtype).eps * jnp.abs(x)).astype(x.dtype)
    grain = None if space.integer is None else spread(space.integer, params) * per_user

    given = jnp.zeros(x.shape, bool)
    if space.scale is not None:
        given = ~given if space.unscaled is None else spread(space.unscaled, params) == 0
    if space.log is not None:
        given |= spread(space.log, params) > 0
    own = jnp.maximum(before, jnp.abs(x))
    unit, free, box = jnp.where(given | (own == 0), 1, own), jnp.ones(x.shape, bool), None
    if objective.box is not None or grain is not None:
        low, high = box = tuple(spread(side, params) for side in objective.box or (-jnp.inf, jnp.inf))
        third, free = (high - low) / 3, high > low
        unit = jnp.where(jnp.isfinite(third) & free, jnp.where(given, jnp.minimum(third, 1), third), unit)
    least = least if grain is None else jnp.maximum(least, grain)
    project = None if space.projection is None else jax.tree_util.Partial(_projected, space, objective.like)
    return Ground(unit, free, least, grain, box, _prior(objective, params), project)  # type: ignore[arg-type]


def _projected(space: Space, like: Tree, x: Array) -> Array:
    return Objective(jnp.sum, like, {}, space).admitted(x)


def _prior(objective: Objective, params: Tree) -> tuple[Array, Array] | None:
    if (prior := objective.require_residuals().prior) is None:
        return None
    space, prior = objective.space, prior if isinstance(prior, FlatPrior) else flat_prior(*prior, params)
    centre, width = (trees.unravel(jnp.asarray(part), params) for part in prior)
    width = trees.ravel(space._replace(log=None).to_method(width))
    return jnp.where(width < jnp.inf, trees.ravel(space.to_method(centre)), 0), 1 / width
