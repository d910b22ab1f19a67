"""Checks of the trees that a user's method hands over."""

from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Tree


def as_stack(what: str, stack: Tree, params: Tree) -> tuple[Tree, int]:
    """Several trees like `params` on a leading axis, and their number."""
    stack = _as_arrays(stack, params)
    sizes = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(stack)}
    size = sizes.pop() if len(sizes) == 1 else 0
    if not size or not _matches(stack, params, (size,)):
        raise ValueError(
            f"{what} must be like the parameters, {_shapes(params)}, with one more axis in front, but they are "
            f"{_shapes(stack)}. For a single one, give `x[None]`."
        )
    return stack, size


def as_like(what: str, tree: Tree, params: Tree) -> Tree:
    tree = _as_arrays(tree, params)
    if not _matches(tree, params, ()):
        raise ValueError(f"{what} must be like the parameters, {_shapes(params)}, not {_shapes(tree)}.")
    return tree


def _as_arrays(tree: Tree, params: Tree) -> Tree:
    is_one_array = jax.tree_util.all_leaves([params]) and isinstance(tree, list)
    return jnp.asarray(tree) if is_one_array else jax.tree.map(jnp.asarray, tree)


def _matches(tree: Tree, params: Tree, lead: tuple[int, ...]) -> bool:
    if trees.flatten(tree)[1] != trees.flatten(params)[1]:
        return False
    return all(jax.tree.leaves(jax.tree.map(lambda a, b: a.shape == (*lead, *jnp.shape(b)), tree, params)))


def _shapes(tree: Tree) -> Any:
    return jax.tree.map(lambda leaf: f"shape {jnp.shape(leaf)}", tree)
