"""From the user's `x0`, `key` and `extras` to arrays."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.keys import as_key
from jspsa._core.space import check_params
from jspsa._core.types import Array, Tree
from jspsa._losses.labels import is_pandas

Complete = Callable[[Tree], Tree]


def as_parameters(x0: Any) -> tuple[Tree, Complete]:
    """The numbers of `x0` as floating arrays, and the function that puts back the rest, such as activations."""
    if isinstance(x0, list) and x0 and all(_is_number(item) and np.ndim(item) == 0 for item in x0):
        x0 = jnp.stack([_as_float(item) for item in x0]) if checks.is_traced(x0) else np.array(x0)
    x0 = jax.tree.map(_as_array, x0)
    for path, leaf in jax.tree.leaves_with_path(x0):
        if not callable(leaf) and not (_is_number(leaf) and not jnp.iscomplexobj(leaf)):
            raise TypeError(f"`x0{jax.tree_util.keystr(path)}` is {leaf!r}. Give real numbers, or arrays of them.")
    x, complete = trees.split(x0, jax.tree.map(lambda leaf: not callable(leaf), x0))
    x = jax.tree.map(_as_float, x)
    check_params(x)
    return x, complete


def shapes_of(x0: Any) -> Tree:
    """A tree that is shaped like the parameters, also where `x0` draws them."""
    if trees.is_function(x0):
        return jax.eval_shape(lambda: as_parameters(x0(jax.random.key(0)))[0])
    return as_parameters(x0)[0]


def labels_of(x0: Any) -> tuple[tuple[str, ...] | None, ...] | None:
    """The names that pandas gives the entries of each leaf of numbers. None if it gives none."""

    def labels(leaf: Any) -> tuple[str, ...] | None:
        if not is_pandas(leaf):
            return None
        if leaf.ndim == 1:
            return tuple(map(str, leaf.index))
        return tuple(f"{row}, {column}" for row in leaf.index for column in leaf.columns)

    found = tuple(labels(leaf) for leaf in jax.tree.leaves(x0) if not callable(leaf))
    return found if any(found) else None


def split_data(tree: Tree) -> tuple[list[Any], Complete]:
    """The leaves to trace, and the function that makes the tree from them. Flags and strings may steer Python code."""
    leaves, structure = trees.flatten(tree)
    is_data = [isinstance(leaf, jax.Array) or (_is_number(leaf) and not isinstance(leaf, bool)) for leaf in leaves]
    data, merge = trees.split(leaves, is_data)
    return data, lambda data: structure.unflatten(merge(data))


def driver_key(key: Any) -> Array:
    is_integer = isinstance(key, int) or (
        np.shape(key) == () and jnp.issubdtype(getattr(key, "dtype", float), jnp.integer)
    )
    if not is_integer:
        return as_key(key)
    if checks.is_traced(key) or 0 <= key < 2**31:
        return jax.random.key(key)
    # Without x64, `jax.random.key` would drop the high bits.
    return jax.random.wrap_key_data(
        jnp.asarray(np.array(divmod(int(key) % 2**64, 2**32), np.uint32)), impl="threefry2x32"
    )


def _as_array(leaf: Any) -> Any:
    if np.ma.is_masked(leaf):
        return leaf.astype(float).filled(np.nan)
    return np.asarray(leaf) if not isinstance(leaf, jax.Array) and hasattr(leaf, "__array__") else leaf


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf.dtype == np.bool_ or jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, numbers.Number)


def _as_float(leaf: Any) -> Any:
    dtype = getattr(leaf, "dtype", np.dtype(float))
    dtype = jax.dtypes.canonicalize_dtype(dtype if jnp.issubdtype(dtype, jnp.floating) else float)
    return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.array(leaf, dtype)
