"""The state that `auto` had in version 0.2, so that its stored runs go on."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._compat.auto_1 import Mean
from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._methods.auto.estimates import Running
from jspsa._methods.auto.search import Search


class Evidence(NamedTuple):
    total: Array
    variance: Array


class Gauges(NamedTuple):
    noise: Mean
    spread: Mean
    curvature: Mean
    probes: Mean
    here: Mean
    fall: Mean
    scatter: Mean
    recent_fall: Mean
    evidence: Evidence


class Shape(NamedTuple):
    unit: Array
    limit: Array
    stretch: Array
    mixing: Array | None


class State(NamedTuple):
    count: Array  # type: ignore[assignment]
    iterate: Tree
    average: Tree
    start: Tree
    age: Array
    width: Array
    leeway: Array
    has_left: Array
    missed: Array
    shape: Shape
    gauges: Gauges
    stream: Seed

    @classmethod
    def like(cls, state: Search) -> "State":
        """One with the structure and shapes of the state that version 0.2 had for the same parameters."""
        real, vector, x = state.age, state.widths, state.iterate
        gauges = Gauges._make([*[Mean(real, real)] * 8, Evidence(real, real)])
        shape, flag = Shape(vector, vector, vector, state.mixing), jnp.zeros(real.shape, bool)
        return cls(state.count, x, x, x, real, real, real, flag, real, shape, gauges, state.stream)

    def upgraded(self, fresh: Search) -> Search:
        """The same search, with its shape and its evidence. It measures the noise and the curvature anew."""
        gauges, shape = self.gauges, self.shape
        estimates = fresh.estimates._replace(
            fall=Running(*gauges.fall),
            scatter=Running(*gauges.scatter),
            evidence=gauges.evidence.total,
            variance=gauges.evidence.variance,
        )
        new = Search.at(self.start, 1)._replace(
            count=self.count,
            iterate=self.iterate,
            average=self.average,
            widths=jnp.asarray(self.width, shape.stretch.dtype) * shape.stretch,
            mixing=shape.mixing,
            leeway=self.leeway,
            age=self.age,
            travel=self.has_left,
            estimates=estimates,
        )
        return trees.cast_like(new, fresh)
