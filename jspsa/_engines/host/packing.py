"""A pytree as one float64 vector, since a compiled call costs time for each array that it takes or returns.

Float64 holds every narrower float, and every count, exactly.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.types import Tree


class Span:
    """Where a leaf lies in the vector."""

    def __init__(self, start: int, leaf: Any) -> None:
        self.shape, self.dtype = np.shape(leaf), jnp.result_type(leaf)
        self.slice = slice(start, start + math.prod(self.shape))

    def read(self, vector: Any) -> Any:
        return vector[self.slice].reshape(self.shape).astype(self.dtype)


def spans(shapes: Tree) -> Tree:
    return trees.map_with_offset(Span, shapes)


def pack(tree: Tree, library: Any = jnp) -> Any:
    return library.concatenate([library.asarray(leaf, np.float64).ravel() for leaf in jax.tree.leaves(tree)])


def unpack(spans: Tree, vector: Any) -> Tree:
    """The tree, or any part of it, from a NumPy or JAX vector."""
    leaves, structure = trees.flatten(spans)
    return structure.unflatten([span.read(vector) for span in leaves])
