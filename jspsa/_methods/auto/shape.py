"""How wide `auto`'s probes are in each parameter: what the run has learned of the loss's curvature."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio
from jspsa._core.xla import materialize
from jspsa._methods.auto.plan import Plan, real

_MOST_MIXED = 20  # parameters; with more, a run is too short to learn p² numbers
_MOST_STRETCH = 150.0  # a direction that the loss ignores would grow without end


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
        unit, limit, stretch = (jnp.ones(p, dtype) for _ in range(3))
        return cls(unit, limit, stretch, jnp.eye(p, dtype=dtype) if 1 < p <= _MOST_MIXED else None)

    def widths(self, width: Array) -> Array:
        return jnp.minimum(width.astype(self.unit.dtype) * self.stretch * self.unit, self.limit)

    def widest(self) -> Array:
        """The `width` at which every parameter has met its limit."""
        return real(jnp.max(ratio(self.limit, self.stretch * self.unit)))

    def mixed(self, directions: Array) -> Array:
        if self.mixing is None:
            return directions
        return jnp.sum(self.mixing[None] * materialize(directions)[:, None], axis=2)

    def learn(self, directions: Array, mixed: Array, surprises: Array, plan: Plan) -> "Shape":
        """Narrow along directions whose pairs curved more than usual, by `surprises`, and widen along the others.

        A pair's curvature is zᵀHz, so its surprise times z zᵀ - I estimates how the Hessian H departs from round.
        """
        changes = materialize((surprises * _rate(plan)).astype(directions.dtype))[:, None]
        stretch = self.stretch * (1 - jnp.sum(changes * (directions**2 - 1), axis=0))
        if self.mixing is None:
            return self._replace(stretch=stretch)
        changes = changes * (3 / plan.parameters)
        along = jnp.sum((changes * mixed)[:, :, None] * directions[:, None], axis=0)
        return self._replace(stretch=stretch, mixing=self.mixing * (1 + jnp.sum(changes)) - along)

    def normalized(self, plan: Plan) -> "Shape":
        stretch, mixing = self.stretch, self.mixing
        if mixing is not None:
            # The pull towards the identity keeps a direction that the loss ignores from crowding out the others.
            mixing = mixing + (0.04 * _rate(plan)).astype(mixing.dtype) * jnp.eye(len(mixing), dtype=mixing.dtype)
            lengths = jnp.sqrt(jnp.sum(mixing**2, axis=1))
            stretch, mixing = stretch * lengths, mixing / lengths[:, None]
        stretch = jnp.clip(
            stretch * materialize(jnp.exp(-jnp.mean(jnp.log(stretch)))), 1 / _MOST_STRETCH, _MOST_STRETCH
        )
        return self._replace(stretch=stretch, mixing=mixing)


def _rate(plan: Plan) -> Array:
    """The weight of one pair. With many parameters it tells little of each."""
    rate = 0.45 * min(1, 10 / plan.parameters**0.5) / jnp.sqrt(real(plan.pairs) + 25)
    return materialize(jnp.minimum(rate, 1 / plan.batch.comparisons))
