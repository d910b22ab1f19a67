"""What the problem tells `auto` of each parameter before any measurement: its bounds, its size and its grid."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio, spread
from jspsa._measuring.objective import Objective
from jspsa._methods.auto.plan import Plan

_NO_BOUND = 1e9  # times the start's size: a range so wide only stands for infinity

# The first width of the probes, and the widest that needs no evidence. Paired probes soon show if they are too wide.
_BY_RANGE = {False: (0.35, 0.9), True: (0.7, 0.9)}  # as shares of half the range between the bounds
_BY_START = {False: (0.1, 0.25), True: (0.5, 0.5)}  # of the start's size; a small start may always widen to one
_BY_DEFAULT = 1.0, 2.5  # of `scale`, or of one


class Region(NamedTuple):
    """Points are vectors here, or rows of them, in the method's units."""

    objective: Objective

    @property
    def is_bounded(self) -> bool:
        return self.objective.box is not None

    @property
    def has_whole_numbers(self) -> bool:
        return self.objective.space.integer is not None

    def room(self, x: Array) -> Array:
        """The distance to the nearer bound."""
        lower, upper = self._bounds()
        return jnp.minimum(x - lower, upper - x)

    def clip(self, rows: Array) -> Array:
        return jnp.clip(rows, *(bound[None] for bound in self._bounds())) if self.is_bounded else rows

    def approach(self, goal: Array, x: Array, margin: Array) -> Array:
        """`goal`, unless that is nearer to a bound than both `margin` and `x`."""
        lower, upper = self._bounds()
        return jnp.clip(goal, jnp.minimum(x, lower + margin), jnp.maximum(x, upper - margin))

    def whole_units(self, x: Array) -> Array:
        """The distance between the values of each whole-number parameter, and zero for the others."""
        space = self.objective.space
        return self._spread(space.integer) * trees.ravel(space.unit(trees.unravel(x, self.objective.like)))

    def widths(self, start: Array, leeway: Array, plan: Plan) -> tuple[Array, Array]:
        """The first width of each parameter's probes, and their limit. Unless bounds set that, `leeway` scales it."""
        space, by_range, by_start = self.objective.space, _BY_RANGE[plan.batch.paired], _BY_START[plan.batch.paired]
        unscaled = self._spread(space.scale is None if space.unscaled is None else space.unscaled) > 0
        size = _sizes(jnp.where(unscaled & (self._spread(False if space.log is None else space.log) == 0), start, 0))
        if plan.explore:  # the length of the ripples has nothing to do with where the start lies
            size = jnp.zeros_like(size)
        hurry = 1 if plan.batch.paired else plan.hurry.astype(size.dtype)
        first = jnp.where(size > 0, by_start[0] * hurry * size, _BY_DEFAULT[0])
        limit = jnp.where(size > 0, jnp.maximum(by_start[1] * size, 1), _BY_DEFAULT[1]) * leeway.astype(start.dtype)
        if not self.is_bounded:
            return first, limit
        lower, upper = self._bounds()
        half = upper / 2 - lower / 2
        half = jnp.where(half < _NO_BOUND * jnp.maximum(jnp.abs(start), 1), half, jnp.inf)
        first, limit = (jnp.where(unscaled & (half < jnp.inf), jnp.inf, width) for width in (first, limit))
        return jnp.minimum(first, by_range[0] * half), jnp.minimum(limit, by_range[1] * half)

    def _bounds(self) -> tuple[Array, ...]:
        return tuple(map(self._spread, self.objective.box or ()))

    def _spread(self, tree: Tree) -> Array:
        return spread(tree, self.objective.like)


def _sizes(x: Array) -> Array:
    """What a start says of each parameter's size, or zero. One that looks like a random draw has one for all."""
    size, told = jnp.abs(x), x != 0
    logs = jnp.log(jnp.where(told, size, 1))
    count, total, squares, power, negatives = jnp.sum(jnp.stack([told, logs, logs**2, x**2, x < 0]), axis=1)
    # That of the logarithms of normal draws is 1.2, and of uniform ones 1.
    variance = ratio(squares, count) - ratio(total, count) ** 2
    common, is_positive = jnp.sqrt(power / len(x)), negatives == 0
    alike = jnp.where(is_positive & told, jnp.maximum(size, common / 3), common)
    return jnp.where(variance < jnp.where(is_positive, 2.5, 6), alike, size)
