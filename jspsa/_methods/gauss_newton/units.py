"""The parameters as one vector: their bounds, whole numbers and typical changes, and what rounding does to them."""

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio, room, spread, squares
from jspsa._losses.misfit import Observations
from jspsa._measuring.objective import Objective
from jspsa._methods.gauss_newton.model import LinearModel
from jspsa._methods.gauss_newton.trust import Room

_IMBALANCE = 1.5


def admitted(objective: Objective, params: Tree, x: Array) -> Array:
    """The point at which the model is run when `x` is asked for."""
    space = objective.space
    point = space.feasible(trees.cast_like(space.to_user(trees.unravel(x, params)), objective.like))
    return trees.ravel(space.to_method(point)).astype(x.dtype)


def grain(objective: Objective, params: Tree, x: Array) -> Array | None:
    """The distance to the next whole number for each parameter that must be one, and zero for the others."""
    space = objective.space
    if space.integer is None:
        return None
    return spread(space.integer, params) * trees.ravel(space.unit(trees.unravel(x, params)))


def resolution(objective: Objective, params: Tree, x: Array) -> Array:
    """A change of each parameter that rounding leaves nearly whole."""
    space = objective.space
    point = trees.unravel(x, params)
    spacing = jax.tree.map(
        lambda like, v: jnp.finfo(jnp.result_type(like)).eps * jnp.abs(v), objective.like, space.to_user(point)
    )
    in_users = trees.ravel(spacing) * trees.ravel(space.unit(point))
    return 8 * jnp.maximum(in_users, jnp.finfo(x.dtype).eps * jnp.abs(x)).astype(x.dtype)


def room_at(objective: Objective, params: Tree, x: Array, unit: Array) -> Room:
    sides = (None, None) if objective.box is None else room(objective.box, trees.unravel(x, params))
    parts = (*sides, grain(objective, params, x))
    return Room(*(None if part is None else part / unit for part in parts))


def widest(objective: Objective, params: Tree, x: Array, before: Array) -> Array:
    """Each parameter's `scale`, or a third of its range, or its largest size so far, or 1. `before` starts at zero."""
    space, x_size = objective.space, jnp.abs(x)
    given = jnp.zeros(x.shape, bool)
    if space.scale is not None:
        given = ~given if space.unscaled is None else spread(space.unscaled, params) == 0
    own = jnp.where(before > 0, jnp.maximum(before, x_size), jnp.where(x_size > 0, x_size, 1))
    if space.log is not None:
        given |= spread(space.log, params) > 0
    unit = jnp.where(given, 1, own)
    if objective.box is not None:
        third = sum(room(objective.box, trees.unravel(x, params))) / 3
        unit = jnp.where(jnp.isfinite(third) & (third > 0), jnp.where(given, jnp.minimum(third, 1), third), unit)
    return unit


def balance(model: LinearModel, most: Array) -> Array:
    """The factor for each unit, at most `most`, that keeps one parameter from drowning the others' probes."""
    effect = jnp.sqrt(squares(model.slope.jacobian))
    usual = jnp.maximum(
        jnp.sort(effect * most)[(len(most) - 1) // 2], jnp.sqrt(squares(model.residuals) + model.roughness.noise)
    )
    return jnp.minimum(most, jnp.clip(ratio(_IMBALANCE * usual, effect, jnp.inf), 0.1, 3))


def rounding(observations: Observations, residuals: Array, size: Array) -> Array:
    """The variance that rounding alone gives `residuals`, which are in units of `size`."""
    data, limits = jnp.nan_to_num(jnp.asarray(observations.data / observations.sigma)), jnp.finfo(size.dtype)
    magnitude = jnp.abs(data.astype(size.dtype)) / size + jnp.abs(residuals)
    return squares(limits.eps / 4 * magnitude) + limits.tiny**0.5
