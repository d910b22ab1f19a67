"""The state that `auto` had in version 0.1, and the points that it asked for, so that its stored runs go on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import spread
from jspsa._measuring.objective import Objective
from jspsa._methods.auto.search import Search


class Mean(NamedTuple):
    value: Array
    samples: Array


class Gauges(NamedTuple):
    noise: Mean
    spread: Mean
    rise: Mean
    probes: Mean
    here: Mean
    best: Mean
    lead: Mean
    level: Mean
    fall: Array
    recent_fall: Array
    left_start: Array


class Shape(NamedTuple):
    stretch: Tree
    mixing: Array | None


class AutoState(NamedTuple):
    count: Array  # type: ignore[assignment]
    iterate: Tree
    width: Array
    shape: Shape
    gauges: Gauges

    @classmethod
    def like(cls, state: Search) -> "AutoState":
        """One with the structure and shapes of the state that version 0.1 had for the same parameters."""
        real = state.age
        gauges = Gauges._make([*[Mean(real, real)] * 8, real, real, jnp.zeros(real.shape, bool)])
        return cls(state.count, state.iterate, real, Shape(state.iterate, state.mixing), gauges)

    def upgraded(self, fresh: Search) -> Search:
        """A search that starts anew where `fresh` does, and goes on in the schedule from this one's iterate."""
        return fresh._replace(count=jnp.asarray(self.count), iterate=trees.cast_like(self.iterate, fresh.iterate))

    def next_points(self, params: Tree, objective: Objective, seed: Seed, max_evals: int) -> tuple[Tree, Tree]:
        """The two points of the next step, before they are moved into the bounds."""
        steps = max((max_evals - max(2, min(max_evals // 10, 40))) // 2, 1)
        is_check = (self.count % jnp.where(self.count < 32, 4, 8) == 0) | (self.count == steps - 1)
        draw = trees.ravel(seed.fold("direction").draw(jax.random.normal, params))
        if self.shape.mixing is not None:
            draw = jnp.sum(self.shape.mixing * draw[None], axis=1)
        delta = jnp.exp(trees.ravel(self.shape.stretch)) * draw
        if objective.box:
            sixth = (spread(objective.box.upper, params) - spread(objective.box.lower, params)) * (1 / 6)
            is_scaled = objective.space.scale is not None
            delta *= jnp.minimum(sixth, 1) if is_scaled else jnp.where(jnp.isfinite(sixth), sixth, 1)
        delta = trees.unravel(self.width.astype(delta.dtype) * delta, params)
        sides = tuple(trees.add(self.iterate, delta, side) for side in (1.0, -1.0))
        return trees.select(is_check, (self.iterate, trees.widen(params)), sides)
