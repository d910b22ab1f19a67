"""What `auto` carries from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._methods.auto.gauges import Gauges
from jspsa._methods.auto.plan import real
from jspsa._methods.auto.shape import Shape


class State(NamedTuple):
    """The parameters themselves are the answer so far: `average`, once `iterate` has been shown to beat `start`.

    Attributes:
        iterate: The point that is searching.
        average: Of the iterate, at about the last `age` checks.
        width: Of the probes, as a multiple of their first.
        leeway: A factor on the probes' limit, which grows while they are held at it and the loss falls.
        has_left: Whether the parameters have left the start.
        missed: The pairs in a row of which a side failed.
        stream: The seed of draws that span several steps.
    """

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
    def at(cls, params: Tree, width: float) -> "State":
        # Copies, so that a training loop may donate both the parameters and the state.
        iterate, average, start = (jax.tree.map(jnp.copy, trees.widen(params)) for _ in range(3))
        return cls(
            count=jnp.zeros((), jnp.int32),
            iterate=iterate,
            average=average,
            start=start,
            age=real(0),
            width=real(width),
            leeway=real(1),
            has_left=jnp.zeros((), bool),
            missed=real(0),
            shape=Shape.round(params),
            gauges=Gauges.empty(),
            stream=Seed(jnp.uint32(0), jnp.uint32(0)),
        )

    def seeded(self, seed: Seed) -> "State":
        """The state with a `stream`, which is the seed of its first step."""
        return self._replace(
            stream=Seed(*(jnp.where(old == 0, new, old) for old, new in zip(self.stream, seed, strict=True)))
        )
