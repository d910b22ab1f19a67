"""Squares of numbers of any size. In float32, those of a loss near 1e20 overflow, and near 1e-20 they vanish.

Values are first brought near 1 by a power of two, which changes no bit of a result that was in range.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import trees
from jspsa._core.types import Array, Tree


def unit(tree: Tree) -> Array:
    """A power of two near the largest finite entry."""
    dtype = trees.working_dtype(tree)
    sizes = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(trees.finite_or_zero(tree))]
    limits = np.finfo(dtype)
    largest = jnp.clip(functools.reduce(jnp.maximum, sizes).astype(dtype), 4 * limits.tiny, 1 / (4 * limits.tiny))
    bits = lax.bitcast_convert_type(largest, np.dtype(f"uint{limits.bits}"))
    return lax.bitcast_convert_type(bits >> limits.nmant << limits.nmant, dtype)


def reduced(tree: Tree) -> Tree:
    """`tree` in its `unit`: the same direction, with entries up to about 1."""
    return trees.scaled(1 / unit(tree), tree)


def norm(tree: Tree) -> Array:
    return unit(tree) * trees.norm(reduced(tree))


def store_square(square: Array, unit: Array) -> Array:
    """`square * unit**2` for a state. Where that is out of range it is minus its root, which no square can be."""
    whole, limits = square * unit * unit, jnp.finfo(square.dtype)
    fits = (square == 0) | ((whole > limits.tiny / limits.eps) & (whole < limits.max))
    return jnp.where(fits, whole, -jnp.sqrt(square) * unit)


def load_square(stored: Array, unit: Array) -> Array:
    """The inverse of `store_square`."""
    once = stored * (1 / unit)
    return once * jnp.where(stored < 0, once, 1 / unit)


def root(stored: Array) -> Array:
    """The root of a stored square."""
    return jnp.where(stored < 0, -stored, jnp.sqrt(jnp.abs(stored)))
