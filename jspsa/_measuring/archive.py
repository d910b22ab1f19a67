"""The measurements that a method keeps, so that it can learn from all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.types import Array, Tree

EMPTY, OUT, DONE, FAILED = range(4)  # the states of a row
_MOST_VALUES = 2**22  # a step makes several copies


class Archive(NamedTuple):
    """A ring of measurements, in which the oldest give way. Start it `empty`, and fill it by `Objective.remember`.

    A driver finds it in a state by its type. It adds the `earlier` measurements, and makes room for a larger budget.

    Attributes:
        points: As they were measured, flattened, in the method's units.
        values: A row of what came back, where it is `done`. A plain loss has one column, in which lower is better.
        seeds: Equal seeds mean common random numbers. It is -1 where that is not known.
        count: The rows that were ever added.
        arrived: How many of those that this run made have come back, and how many of these are `failures`.
    """

    points: Any
    values: Any
    seeds: Any
    states: Any
    count: Any  # type: ignore[assignment]
    arrived: Any
    failures: Any

    @classmethod
    def empty(cls, capacity: int, params: Tree, width: int = 1) -> "Archive":
        zeros = lambda *shape: jnp.zeros(shape, jnp.int32)
        points = jnp.zeros((capacity, trees.size(params)), trees.working_dtype(params))
        values = jnp.zeros((capacity, width), jnp.result_type(float))
        return cls(points, values, zeros(capacity), zeros(capacity), zeros(), zeros(), zeros())

    @classmethod
    def of(cls, points: Any, values: Any, seeds: Any, states: Any) -> "Archive":
        """One that is full of rows from before the run."""
        return cls(points, values, seeds, states, np.int32(len(states)), np.int32(0), np.int32(0))

    def room(self, width: int) -> int:
        """Its capacity for so many values in a row. Fewer of the widest are kept, but enough for a slope's probes."""
        return min(len(self.states), max(_MOST_VALUES // width, 2 * self.points.shape[1] + 16))

    @property
    def out(self) -> Array:
        return self.states == OUT

    @property
    def done(self) -> Array:
        return self.states == DONE

    @property
    def failed(self) -> Array:
        return self.states == FAILED

    def add(self, rows: "Archive") -> "Archive":
        """With those of another, which has not wrapped around, after its own."""
        capacity, places = len(self.states), jnp.arange(len(rows.states), dtype=jnp.int32)
        kept = (places < rows.count) & (places >= rows.count - capacity)
        slots = jnp.where(kept, (self.count + places) % capacity, capacity)
        columns = (
            old.at[slots].set(jnp.asarray(new, old.dtype), mode="drop")
            for old, new in zip(self[:4], rows, strict=False)
        )
        return Archive._make([*columns, *(old + new for old, new in zip(self[4:], rows[4:], strict=True))])

    def unwound(self) -> "Archive":
        """With its oldest row first."""
        capacity = len(self.states)
        oldest = jnp.where(self.count > capacity, self.count % capacity, 0)
        columns = (jnp.roll(column, -oldest, axis=0) for column in self[:4])
        return Archive._make([*columns, jnp.minimum(self.count, capacity), *self[5:]])

    def news_since(self, before: "Archive") -> Array:
        """The rows that are done, and were not `before`."""
        age = (self.count - 1 - jnp.arange(len(self.states), dtype=jnp.int32)) % len(self.states)
        return self.done & (~before.done | (age < self.count - before.count))


def archive_in(state: Any) -> Archive | None:
    return next(filter(_is_archive, jax.tree.leaves(state, _is_archive)), None)


def map_archive(function: Callable[[Archive], Any], state: Any) -> Any:
    return jax.tree.map(lambda node: function(node) if _is_archive(node) else node, state, is_leaf=_is_archive)


def _is_archive(node: Any) -> bool:
    return isinstance(node, Archive)
