"""The objective as a direct search sees it: points are vectors, and one that fails is the worst."""

from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Scalar, Tree
from jspsa._measuring.objective import Objective
from jspsa._transforms.bounds import bounded

_COPIES = 4  # of its points that a step holds at once


class FlatObjective:
    """One step's view. `here` is the parameters as a vector, and `lower` and `upper` are its bounds."""

    def __init__(self, objective: Objective, params: Tree, samples: int = 1) -> None:
        self._objective, self._params, self._samples = objective, params, samples
        self.here = trees.ravel(params)
        self.lower, self.upper = (
            trees.ravel(jax.tree.map(lambda limit, leaf: jnp.broadcast_to(limit, jnp.shape(leaf)), bound, params))
            for bound in objective.box or [jax.tree.map(lambda _, b=b: b, params) for b in (-jnp.inf, jnp.inf)]
        )

    def tree(self, point: Array) -> Tree:
        return trees.unravel(point, self._params)

    def measure(self, points: Array, seed: Seed, when: Array | None = None) -> Array:
        """The mean of the samples at each row of `points`. Infinite where all failed, or none was made."""
        samples = self._samples
        values = self._objective.measure(
            lambda i: self.tree(points[i // samples]), len(points) * samples, seed, when=when
        )
        means = jnp.nanmean(values.reshape(-1, samples), axis=1)
        return jnp.where(jnp.isnan(means), jnp.inf, means)

    def measure_one(self, point: Array, seed: Seed, when: Array | None = None) -> Array:
        return self.measure(point[None], seed, when)[0]

    def clip(self, points: Array) -> Array:
        return jnp.clip(points, *(jnp.broadcast_to(bound, points.shape) for bound in (self.lower, self.upper)))

    def scatter(self, centre: Array, spread: Scalar, count: int, seed: Seed) -> Array:
        """`count` points, uniform over the part of the box that is within `spread` of `centre` in every parameter."""
        reach = jnp.asarray(spread, centre.dtype)
        low, high = self.clip(centre - reach)[None], self.clip(centre + reach)[None]
        return low + (high - low) * jax.random.uniform(seed.key(), (count, centre.size), jnp.float32)

    def move_to(self, point: Array) -> Tree:
        """The updates that take the parameters to `point`."""
        return bounded(self.tree(point - self.here), self._params, self._objective.box)


def hold_points(what: str, count: int, params: Tree, remedy: str) -> Array:
    """A state's `count` rows, each the parameters as a vector, unless they cannot fit in memory."""
    check_params(params)
    size = trees.size(params)
    needed = _COPIES * count * size * trees.working_dtype(params).itemsize
    checks.fits_in_memory(f"{what} of {count:,} points with {size:,} parameters", needed, remedy)
    return jnp.tile(trees.ravel(params), (count, 1))


def unmeasured(*shape: int) -> Any:
    return jnp.full(shape, jnp.inf, jnp.result_type(float))


def radius(points: Array, centre: Array) -> Array:
    """The distance from `centre` to the furthest row of `points`."""
    return jnp.sqrt(jnp.max(jnp.sum((points - centre[None]) ** 2, axis=1)))
