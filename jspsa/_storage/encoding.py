"""A tree of arrays as JSON and bytes, and back. It holds no code."""

import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.packing import Packed, unpacked
from jspsa._core.types import Tree

_DTYPES = re.compile(r"bool|u?int(8|16|32|64)|b?float16|float(32|64)|complex(64|128)")


def _children(node: Tree) -> Iterator[tuple[str, Tree]]:
    for (entry,), child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        yield jax.tree_util.keystr((entry,), simple=True), child


def encode(node: Tree, arrays: list[tuple[int, np.ndarray]]) -> Any:
    """The header's description of `node`. Its arrays go to `arrays`, each with its offset."""
    if node is None or trees.is_function(node):
        return None
    if isinstance(node, Packed):
        return encode(unpacked(node), arrays)
    if jax.tree_util.all_leaves([node]):
        array = np.asarray(node)
        if not _DTYPES.fullmatch(array.dtype.name):
            raise TypeError(f"Only arrays of numbers can be stored, not {node!r}.")
        offset = arrays[-1][0] + arrays[-1][1].nbytes if arrays else 0
        arrays.append((offset, array))
        return {"dtype": array.dtype.name, "shape": array.shape, "offset": offset}
    if type(node) in (list, tuple):
        return {type(node).__name__: [encode(child, arrays) for child in node]}
    plain = type(node) is dict and all(isinstance(key, str | int) for key in node)
    return {"dict": [[key, encode(child, arrays)] for key, child in (node.items() if plain else _children(node))]}


def decode(node: Any, data: memoryview) -> Tree:
    if node is None:
        return None
    if "dtype" in node:
        if not _DTYPES.fullmatch(node["dtype"]) or min(node["shape"], default=0) < 0:
            raise ValueError(node)
        array = np.frombuffer(data, jnp.dtype(node["dtype"]), math.prod(node["shape"]), node["offset"])
        return array.reshape(node["shape"]).copy()
    if "dict" in node:
        return {key: decode(child, data) for key, child in node["dict"]}
    return [decode(c, data) for c in node["list"]] if "list" in node else tuple(decode(c, data) for c in node["tuple"])


def rebuild(stored: Tree, like: Tree, complaint: str) -> Tree:
    """A tree that `read` returned, in the containers of `like`, whose leaves that are functions are kept."""
    if like is None or trees.is_function(like):
        return like
    if stored is None:
        raise ValueError(complaint)
    if isinstance(like, Packed):
        return like.alike(rebuild(stored, unpacked(like), complaint))
    if jax.tree_util.all_leaves([like]) or (isinstance(stored, np.ndarray) and type(like) is list):
        if not isinstance(stored, np.ndarray | np.generic):
            raise ValueError(complaint)
        return stored
    entries = (
        stored.items() if isinstance(stored, dict) else () if jax.tree_util.all_leaves([stored]) else _children(stored)
    )
    found, children = {str(key): child for key, child in entries}, list(_children(like))
    if found.keys() != {name for name, _ in children}:
        raise ValueError(complaint)
    structure: Any = jax.tree.structure(like, is_leaf=lambda other: other is not like)
    return structure.unflatten(rebuild(found[name], child, complaint) for name, child in children)


def as_stored(tree: Tree) -> Tree:
    """In the containers that a file would give it back in."""
    arrays: list[tuple[int, np.ndarray]] = []
    header = encode(tree, arrays)
    return decode(header, memoryview(b"".join(array.tobytes() for _, array in arrays)))
