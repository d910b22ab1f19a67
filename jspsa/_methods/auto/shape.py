"""How wide `auto`'s probes are in each parameter: what the problem suggests, and what the run has learned."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.objective import Objective
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio, spread
from jspsa._methods.auto.plan import Plan, real

_MOST_MIXED = 20  # parameters; with more, a run is too short to learn p² numbers
_MOST_STRETCH = 5.0  # as a logarithm; a direction that the loss ignores would grow without end
_NO_BOUND = 1e9  # times the start's size: a range so wide only stands for infinity

# The first width and the widest, as shares of half the range, of the start's size, or of one.
_BY_RANGE, _BY_START, _BY_DEFAULT = (0.35, 0.9), (0.12, 0.25), (0.8, 1.8)


class Units(NamedTuple):
    """For each parameter: the first width of its probes, the widest that needs no evidence, and the widest of all."""

    first: Array
    wide: Array
    widest: Array

    @classmethod
    def of(cls, start: Tree, objective: Objective) -> "Units":
        space, x = objective.space, trees.ravel(start)
        unscaled = spread(space.scale is None if space.unscaled is None else space.unscaled, start) > 0
        size = _sizes(jnp.where(unscaled & (spread(False if space.log is None else space.log, start) == 0), x, 0))
        first = jnp.where(size > 0, _BY_START[0] * size, _BY_DEFAULT[0])
        wide = jnp.maximum(_BY_START[1] * size, _BY_DEFAULT[1])
        if objective.box is None:
            return cls(first, wide, jnp.full_like(x, jnp.inf))
        half = spread(objective.box.upper, start) / 2 - spread(objective.box.lower, start) / 2
        half = jnp.where(half < _NO_BOUND * jnp.maximum(jnp.abs(x), 1), half, jnp.inf)
        by_range, widest = unscaled & (half < jnp.inf), _BY_RANGE[1] * half
        first = jnp.where(by_range, _BY_RANGE[0] * half, jnp.minimum(first, _BY_RANGE[0] * half))
        return cls(first, jnp.where(by_range, widest, wide), widest)


def _sizes(x: Array) -> Array:
    """What a start says of each parameter's size, or zero. One that looks like a random draw has one for all."""
    size, told = jnp.abs(x), x != 0
    count, logs = jnp.maximum(jnp.sum(told, dtype=x.dtype), 1), jnp.log(jnp.where(told, size, 1))
    # That of the logarithms of normal draws is 1.2, and of uniform ones 1.
    variance = jnp.sum(logs**2) / count - (jnp.sum(logs) / count) ** 2
    common, is_positive = jnp.sqrt(jnp.mean(x**2)), jnp.all(x >= 0)
    alike = jnp.where(is_positive & told, jnp.maximum(size, common / 3), common)
    return jnp.where(variance < jnp.where(is_positive, 2.5, 6), alike, size)


class Shape(NamedTuple):
    """A direction z becomes the probe `width * unit * stretch * (mixing @ z)`, unless that is wider than `limit`.

    They are learned so that the loss curves alike along all probes. The stretches have a product of 1, and the rows
    of `mixing` a length of 1.
    """

    unit: Array
    limit: Array
    stretch: Array
    mixing: Array | None  # None for many parameters

    @classmethod
    def round(cls, like: Tree) -> "Shape":
        p, dtype = trees.size(like), trees.working_dtype(like)
        return cls(*(jnp.ones(p, dtype) for _ in range(3)), jnp.eye(p, dtype=dtype) if 1 < p <= _MOST_MIXED else None)

    def within(self, units: Units, leeway: Array) -> "Shape":
        return self._replace(
            unit=units.first, limit=jnp.minimum(units.wide * leeway.astype(self.unit.dtype), units.widest)
        )

    def widths(self, width: Array) -> Array:
        return jnp.minimum(width.astype(self.unit.dtype) * self.stretch * self.unit, self.limit)

    def widest(self) -> Array:
        """The `width` at which every parameter has met its limit."""
        return real(jnp.max(ratio(self.limit, self.stretch * self.unit)))

    def mixed(self, directions: Array) -> Array:
        return directions if self.mixing is None else jnp.sum(self.mixing[None] * directions[:, None], axis=2)

    def learn(self, directions: Array, surprises: Array, plan: Plan) -> "Shape":
        """Narrow along directions whose pairs rose more than usual, by `surprises`, and widen along the others.

        The rise varies with z zᵀ in proportion to the curvature.
        """
        changes = (surprises * _rate(plan)).astype(directions.dtype)[:, None]
        stretch = self.stretch * (1 - jnp.sum(changes * (directions**2 - 1), axis=0))
        if self.mixing is None:
            return self._replace(stretch=stretch)
        changes = changes * (1.5 / plan.parameters)
        along = jnp.sum((changes * self.mixed(directions))[:, :, None] * directions[:, None], axis=0)
        return self._replace(stretch=stretch, mixing=self.mixing * (1 + jnp.sum(changes)) - along)

    def normalized(self, plan: Plan) -> "Shape":
        stretch, mixing = self.stretch, self.mixing
        if mixing is not None:
            # The pull towards the identity keeps a direction that the loss ignores from crowding out the others.
            mixing = mixing + (0.02 * _rate(plan)).astype(mixing.dtype) * jnp.eye(len(mixing), dtype=mixing.dtype)
            lengths = jnp.sqrt(jnp.sum(mixing**2, axis=1))
            stretch, mixing = stretch * lengths, mixing / lengths[:, None]
        logs = jnp.log(stretch)
        stretch = jnp.exp(jnp.clip(logs - jnp.mean(logs), -_MOST_STRETCH, _MOST_STRETCH))
        return self._replace(stretch=stretch, mixing=mixing)


def _rate(plan: Plan) -> Array:
    """The weight of one pair. With many parameters it tells little of each."""
    rate = 0.35 * min(1, 10 / plan.parameters**0.5) / jnp.sqrt(real(plan.pairs) + 25)
    return jnp.minimum(rate, 0.5 / plan.batch.comparisons)
