"""Fitting the probes of an estimate into the bounds and onto whole numbers, so that slopes stay right.

Clipping a probe alone would shorten a difference and not its divisor. Instead each coordinate's interval of probes
is cut to the box, and the estimate uses that interval's centre and width.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.space import Space
from jspsa._core.types import Array, Scalar, Tree


class Stencil(NamedTuple):
    """Probes lie at `centre + c * stretch * Δ`. `stretch` is None where nothing is in the way."""

    centre: Tree
    stretch: Tree = None

    def point(self, offset: Scalar, direction: Tree) -> Tree:
        if self.stretch is not None:
            direction = jax.tree.map(jnp.multiply, direction, self.stretch)
        return trees.add(self.centre, direction, offset)

    def unstretch(self, gradient: Tree) -> Tree:
        """A gradient in the stencil's coordinates, in the method's. A coordinate that cannot move gets zero."""
        if self.stretch is None:
            return gradient
        return jax.tree.map(lambda g, s: jnp.where(s > 0, g / jnp.where(s > 0, s, 1), 0), gradient, self.stretch)


def fit_stencil(params: Tree, space: Space, c: Scalar, reach: Any, seed: Seed, sides: int = 2) -> Stencil:
    """The stencil for probes that go up to `c * reach` from `params`. `reach` is a number or a tree."""
    params = trees.widen(params)
    box = space.method_box()
    if box is None and space.integer is None:
        return Stencil(params)

    def everywhere(value: Any) -> Tree:
        return trees.cast_like(jax.tree.broadcast(value, params), params)

    lower, upper = map(everywhere, box or (-jnp.inf, jnp.inf))
    wanted = jax.tree.map(lambda r: jnp.maximum(r, jnp.finfo(r.dtype).tiny), trees.scaled(c, everywhere(reach)))
    x = jax.tree.map(jnp.clip, params, lower, upper)
    below = jax.tree.map(lambda r, x, low: jnp.minimum(r, x - low), wanted, x, lower)
    above = jax.tree.map(lambda r, x, high: jnp.minimum(r, high - x), wanted, x, upper)
    centre = jax.tree.map(lambda x, a, b: x + (a - b) / 2, x, above, below)
    radius = jax.tree.map(lambda a, b: (a + b) / 2, above, below)

    if space.integer is not None:
        # Probes are at least a unit apart, and one random shift of up to half a unit moves them all before they are
        # rounded. Each is then right on average, and so is the slope.
        unit = space.unit(x)
        shift = jax.tree.map(lambda u, r: u * (r - 0.5), unit, seed.fold("shift").draw(jax.random.uniform, x))

        def whole_radius(r: Array, u: Array, low: Array, high: Array) -> Array:
            return jnp.minimum(jnp.maximum(r, u if sides == 1 else u / 2), (high - low) / 2)

        wide = jax.tree.map(whole_radius, wanted, unit, lower, upper)
        moved = jax.tree.map(
            lambda x, r, low, high, s: jnp.clip(x, low + r, high - r) + s, x, wide, lower, upper, shift
        )
        centre = jax.tree.map(jnp.where, space.integer, moved, centre)
        radius = jax.tree.map(jnp.where, space.integer, wide, radius)
    return Stencil(centre, jax.tree.map(jnp.divide, radius, wanted))
