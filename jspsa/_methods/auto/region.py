"""What the problem tells `auto` of each parameter before any measurement: its bounds, its size and its grid."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio, spread, squares
from jspsa._measuring.objective import Objective
from jspsa._methods.auto.plan import TAPER_FOR, Plan, real
from jspsa._methods.untuned import sizes_of

NARROWEST = 1e-30  # within float32's range
_NO_BOUND = 1e9  # times the start's size: a range so wide only stands for infinity
_LIMIT = 2.5  # times `scale`, or one
_OF_SIZE = 0.05, 0.25  # the first width and its limit; paired probes soon show if they are too wide, and start at ½
_SHORT = 400  # comparisons; a shorter run has no time to widen its probes, and starts wider
_NEARLY = 0.85  # of the room between bounds, or between whole numbers
_OF_ROOM = 0.6  # of the way to a bound
_AT_A_BOUND = 0.03  # the share of its width that a probe keeps there by the end


class Region(NamedTuple):
    """Points are vectors here, in the method's units.

    Attributes:
        unit: The first width of each parameter's probes. Widths are multiples of it.
        limit: The width that needs no evidence.
        most: That which the bounds allow.
        bounds: The lower and the upper, if any.
    """

    objective: Objective
    unit: Array
    limit: Array
    most: Array | float
    bounds: tuple[Array, ...]

    @classmethod
    def of(cls, objective: Objective, start: Array, sizes: Array, plan: Plan) -> "Region":
        space, each = objective.space, lambda tree: real(spread(tree, objective.like))
        unscaled = each(space.scale is None if space.unscaled is None else space.unscaled) > 0
        if plan.explore or (space.scale is not None and space.unscaled is None):
            sizes = jnp.zeros_like(start)  # the length of ripples has nothing to do with where the start lies
        elif space.unscaled is not None or space.log is not None:  # `init` could not know which entries tell a size
            is_telling = unscaled & (each(False if space.log is None else space.log) == 0)
            sizes = jnp.where(is_telling, sizes_of(jnp.where(is_telling, start, 0)), 0)
        first, widest = (0.5, 0.5) if plan.batch.paired else _OF_SIZE
        unit = jnp.where(sizes > NARROWEST, jnp.clip(first * jnp.sqrt(_SHORT / plan.total), first, widest) * sizes, 1)
        limit = jnp.where(sizes > NARROWEST, jnp.maximum(widest * sizes, 1), _LIMIT)
        if objective.box is None:
            return cls(objective, unit, limit / unit, jnp.inf, ())
        lower, upper = map(each, objective.box)
        half = upper / 2 - lower / 2
        half = jnp.where(half < _NO_BOUND * jnp.maximum(jnp.abs(start), 1), half, jnp.inf)
        unit, limit = (jnp.where(unscaled & (half < jnp.inf), jnp.inf, width) for width in (unit, limit))
        unit = jnp.minimum(unit, _NEARLY * half)
        return cls(objective, unit, ratio(limit, unit, 1), ratio(half, unit, 1), (lower, upper))

    def lengths(self, widths: Array, x: Array, average: Array, plan: Plan) -> Array:
        """How far probes of these `widths` reach from `x`."""
        lengths = jnp.minimum(widths, self.most) * self.unit
        if self.bounds:
            # A bound is often a wall, so probes stop short of it. They keep a little width, to be able to leave it.
            # Room at the iterate alone would slow it most where it is nearest, and so draw its average to the bound.
            lower, upper = self.bounds
            room = jnp.minimum(jnp.minimum(x, average) - lower, upper - jnp.maximum(x, average))
            least = _AT_A_BOUND ** (1 - plan.left) * jnp.minimum(lengths, jnp.minimum(self.most / 3, 1) * self.unit)
            least = jnp.maximum(least, self._margin(widths, plan))
            lengths = jnp.minimum(lengths, jnp.maximum(_OF_ROOM * room, least))
        return lengths if self.objective.space.integer is None else jnp.maximum(lengths, _NEARLY * self._grid(x))

    def is_within_grid(self, widths: Array, x: Array) -> Array | bool:
        """Whether a whole number is probed far wider than asked, which would swamp the slopes of narrower probes."""
        return self.objective.space.integer is not None and jnp.any(2 * widths * self.unit < _NEARLY * self._grid(x))

    def stepped(self, x: Array, moves: Array, shares: Array, widths: Array, plan: Plan) -> Array:
        """`x` less a share of each move, as far as the bounds let that be made."""
        if not self.bounds:
            return x - jnp.sum(shares[:, None] * moves, axis=0)
        lower, upper = self.bounds
        plus, minus = (jnp.clip(x[None] + side, lower[None], upper[None]) for side in (moves, -moves))
        goal = x - jnp.sum(shares[:, None] * (plus - minus), axis=0) / 2
        margin = self._margin(widths, plan)
        return jnp.clip(goal, jnp.minimum(x, lower + margin), jnp.maximum(x, upper - margin))

    def tethered(self, x: Array, moves: Array) -> Array:
        """`x`, at most a probe's width outside the set of a `projection`. Further out the loss may be level."""
        space, like = self.objective.space, self.objective.like
        if space.projection is None:
            return x
        excess = x - flat(space.to_method(space.clip(space.to_user(trees.unravel(x, like)))))
        return x - excess * jnp.maximum(1 - jnp.sqrt(ratio(jnp.mean(moves**2), squares(excess))), 0)

    def _margin(self, widths: Array, plan: Plan) -> Array:
        """Near a bound probes are narrow and blind, so until the steps taper the iterate keeps this far away."""
        return (jnp.maximum(plan.left - TAPER_FOR, 0) / (1 - TAPER_FOR)) ** 2 * jnp.minimum(widths, 1) * self.unit

    def _grid(self, x: Array) -> Array:
        """The distance between the values of each whole-number parameter, and zero for the others."""
        space, like = self.objective.space, self.objective.like
        return flat(spread(space.integer, like)) * flat(space.unit(trees.unravel(x, like)))


def flat(tree: Tree) -> Array:
    return real(trees.ravel(tree))
