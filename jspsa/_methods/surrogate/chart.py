"""The model's coordinates: from the centre, in spans, and for a positive parameter, between straight and logarithmic.

    u = log(1 + (eᵇ - 1) z) / b,   z running from 0 at the lower bound to 1 at the upper

At b = 0 that is z, and at b = log(upper / lower) it is the logarithm, in which a wall such as 1 / x is only a hill.
The bend b is learned with the kernel, as Snoek and others (2014) learn a map of another family.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.space import Space
from jspsa._core.types import Array, Tree
from jspsa._core.vectors import ratio, spread
from jspsa._measuring.objective import Objective
from jspsa._methods.untuned import sizes_of

NO_BOUND, _NO_BOUND_IF_SCALED = 1e3, 10  # times the span that is guessed: a range so wide says nothing of the size
_LEAST_BEND, _MOST_BEND = 1e-3, 10.0  # between these, float32 keeps enough digits


class Frame(NamedTuple):
    """Where points may lie, in the coordinates of a `Chart`."""

    lower: Array
    upper: Array
    is_open: Array
    grid: Array | None
    admit: Callable[[Array], Array]
    is_projected: bool


class Chart(NamedTuple):
    """Vectors in the method's units. Points may be stacked on a leading axis.

    Attributes:
        spans: The distance of the bounds; or if a parameter `is_open`, what its `scale`, start and travels suggest.
        grid: The distance between a parameter's whole numbers, or zero.
        length: From `lower` to where z is 1; or zero for a parameter that is never bent.
    """

    centre: Array
    lower: Array
    upper: Array
    spans: Array
    is_open: Array
    grid: Array | None
    length: Array
    bends: Array

    @classmethod
    def around(cls, centre: Array, start: Array, leeway: Array, space: Space, like: Tree) -> "Chart":
        """Its bends lie halfway to the logarithm. A bound below a thousandth of the range only says "positive"."""
        flat = lambda tree: spread(tree, like).astype(start.dtype)
        lower, upper = map(flat, space.method_box() or (-jnp.inf, jnp.inf))
        unscaled = flat(space.scale is None if space.unscaled is None else space.unscaled) > 0
        is_log = flat(False if space.log is None else space.log) > 0
        size = sizes_of(jnp.where(unscaled & ~is_log, start, 0))
        size, width, grid = 2 * jnp.where(size > 0, size, 1), upper - lower, None
        can_bend = (lower > 0) & ~is_log & (space.projection is None)
        if space.integer is not None:
            grid = flat(space.integer) * trees.ravel(space.unit(trees.unravel(centre, like)))
            size, can_bend = jnp.maximum(size, 4 * grid), can_bend & (grid == 0)
        guess = jnp.maximum(size * leeway, 2 * jnp.abs(centre - start))
        widest = jnp.where(unscaled, NO_BOUND, _NO_BOUND_IF_SCALED) * jnp.maximum(guess, 2)
        is_open = (width > 0) & ~(width < widest)
        spans = jnp.where(is_open | (width == 0), guess, width)
        length = jnp.where(can_bend, jnp.minimum(upper, start + spans) - lower, 0)
        halfway = jnp.log1p(jnp.minimum(ratio(length, lower), NO_BOUND)) / 2
        return cls(centre, lower, upper, spans, is_open, grid, length, halfway)

    def frame(self, space: Space, like: Tree) -> Frame:
        admit = lambda x: self.local(Objective(jnp.sum, like, {}, space).admitted(self.outer(x)))
        lower, upper = self.local(jnp.stack([self.lower, self.upper]))
        grid = None if self.grid is None else self.grid / self.spans
        return Frame(lower, upper, self.is_open, grid, admit, space.projection is not None)

    def local(self, x: Array) -> Array:
        chart = self._like(x)
        return (chart._bent(x) - chart._bent(chart.centre)) / chart.spans

    def outer(self, local: Array) -> Array:
        """The inverse of `local`."""
        chart = self._like(local)
        bent = chart._bent(chart.centre) + chart.spans * local
        b, u = chart._b, chart._share(bent)
        return chart._mapped(bent, u, jnp.expm1(b * u) / jnp.expm1(b), b * jnp.exp(b * u) / jnp.expm1(b))

    def _bent(self, x: Array) -> Array:
        b, z = self._b, self._share(x)
        return self._mapped(x, z, jnp.log1p(jnp.expm1(b) * z) / b, jnp.expm1(b) / b / (1 + jnp.expm1(b) * z))

    def _mapped(self, x: Array, share: Array, mapped: Array, slope: Array) -> Array:
        """`x`, whose `share` becomes `mapped`. Beyond the ends the map runs straight on, with this `slope`."""
        beyond = x - (self.lower + self.length * share)
        return jnp.where(self.length > 0, self.lower + self.length * mapped + slope * beyond, x)

    def _share(self, x: Array) -> Array:
        z = ratio(x - self.lower, self.length)
        return jnp.where(z < 0, 0, jnp.where(z > 1, 1, z))  # `clip` would halve the derivative at the ends

    @property
    def _b(self) -> Array:
        return jnp.clip(self.bends, -_MOST_BEND, _MOST_BEND) + jnp.where(self.bends < 0, -_LEAST_BEND, _LEAST_BEND)

    def _like(self, x: Array) -> "Chart":
        return jax.tree.map(lambda field: jnp.expand_dims(field, range(x.ndim - 1)), self)
