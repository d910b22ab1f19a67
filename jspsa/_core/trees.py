"""Arithmetic on pytrees of parameters. It is done in float32 or wider, whatever the leaves are stored in."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.types import Array, Scalar, Tree


def flatten(tree: Tree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure has no type that mypy can read."""
    return jax.tree.flatten(tree)


def size(tree: Tree) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def nbytes(tree: Tree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_function(value: Any) -> bool:
    """Whether `value` is a plain callable. A model that is a pytree of arrays can be called too, but is data."""
    return callable(value) and jax.tree_util.all_leaves([value])


def working_dtype(*trees: Tree) -> np.dtype:
    wide = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(trees))
    return np.dtype(np.float64 if wide else np.float32)


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype(leaf)), tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, jnp.result_type(model)), tree, like)


def zeros(like: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros(np.shape(leaf), working_dtype(leaf)), like)


def scaled(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, widen(tree))


def add(tree: Tree, other: Tree, factor: Scalar = 1.0) -> Tree:
    """`tree + factor * other`."""
    tree = widen(tree)
    return jax.tree.map(jnp.add, tree, cast_like(scaled(factor, other), tree))


def dot(first: Tree, second: Tree) -> Array:
    dtype = working_dtype(first, second)
    terms = jax.tree.map(lambda a, b: jnp.sum(jnp.asarray(a, dtype) * jnp.asarray(b, dtype)), first, second)
    return functools.reduce(jnp.add, jax.tree.leaves(terms), jnp.zeros((), dtype))


def norm(tree: Tree) -> Array:
    return jnp.sqrt(dot(tree, tree))


def all_finite(tree: Tree) -> Array:
    # Zero times a value is NaN only where it is not finite, and a sum of floats is the fastest reduction.
    return dot(tree, zeros(tree)) == 0


def finite_or_zero(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def ravel(tree: Tree) -> Array:
    dtype = working_dtype(tree)
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)])


def unravel(vector: Array, like: Tree) -> Tree:
    """The inverse of `ravel`: `vector` in the structure and shapes of `like`, each leaf in its working dtype."""
    return map_with_offset(
        lambda start, leaf: vector[start : start + size(leaf)].reshape(np.shape(leaf)).astype(working_dtype(leaf)), like
    )


def map_with_offset(function: Callable[[int, Any], Any], tree: Tree, length: Callable[[Any], int] = size) -> Tree:
    """Map `function(start, leaf)`, where `start` is the total `length` of the leaves before it."""
    leaves, structure = flatten(tree)
    starts = np.cumsum([0, *map(length, leaves)]).tolist()
    return structure.unflatten(map(function, starts, leaves))


def split(tree: Tree, keep: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """`tree` with None for each leaf where `keep` is false, and the function that puts those leaves back."""
    leaves, structure = flatten(tree)
    flags = structure.flatten_up_to(keep)
    if all(flags):
        return structure.unflatten(leaves), lambda kept: kept
    others = [None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]

    def merge(kept: Tree) -> Tree:
        pairs = zip(structure.flatten_up_to(kept), others, strict=True)
        return structure.unflatten(new if old is None else old for new, old in pairs)

    return structure.unflatten(leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)), merge
