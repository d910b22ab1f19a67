"""For methods that work on the parameters as one vector: bounds in that form, and a division that cannot fail."""

from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.space import Box
from jspsa._core.types import Array, Tree


def ratio(top: Any, bottom: Array, otherwise: float = 0) -> Array:
    """`top / bottom` where `bottom` is positive. Adding an epsilon instead would give the loss a scale."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def squares(rows: Array) -> Array:
    """The squared length of a vector, or of each row."""
    return jnp.sum(rows**2, axis=-1)


def spread(tree: Tree, params: Tree) -> Array:
    """A scalar, or a tree of scalars and arrays, as a vector with an entry for each parameter."""
    full = jax.tree.map(lambda leaf, x: jnp.broadcast_to(leaf, jnp.shape(x)), jax.tree.broadcast(tree, params), params)
    return trees.ravel(full).astype(trees.working_dtype(params))


def room(box: Box, params: Tree) -> tuple[Array, Array]:
    """How far each parameter may go down, and how far up."""
    x = trees.ravel(params)
    return jnp.maximum(x - spread(box.lower, params), 0), jnp.maximum(spread(box.upper, params) - x, 0)
