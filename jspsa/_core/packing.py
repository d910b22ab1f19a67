"""Many scalar parameters as a few vectors. Tracing and compiling take time for each leaf, however small it is.

The numbers keep their order and their random signs, so the run is the same. Files and users see the tree as it was.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import trees
from jspsa._core.types import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scalars:
    """So many neighbouring leaves, on the last axis."""

    values: Any
    count: int = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The leaves of a tree in their order: `Scalars`, and the arrays between them."""

    parts: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, x: Tree) -> "Packed":
        leaves, structure = trees.flatten(x)
        parts: list[Any] = []
        for (ndim, _), group in itertools.groupby(leaves, lambda leaf: (leaf.ndim, leaf.dtype)):
            alike = list(group)
            parts += alike if ndim else [Scalars(np.stack(alike), len(alike))]
        return cls(parts, structure)

    def alike(self, tree: Tree) -> "Packed":
        """Another tree of the same structure, such as a bound, packed in the same way."""
        leaves = iter(self.structure.flatten_up_to(tree))

        def taken(part: Any) -> Any:
            if not isinstance(part, Scalars):
                return next(leaves)
            return Scalars(np.stack(list(itertools.islice(leaves, part.count)), -1), part.count)

        return Packed(list(map(taken, self.parts)), self.structure)


def unpacked(tree: Tree) -> Tree:
    """`tree`, with each `Packed` in it as it was."""

    def leaves(part: Any) -> Any:
        if not isinstance(part, Scalars):
            return [part]
        return (jnp if isinstance(part.values, jax.Array) else np).moveaxis(part.values, -1, 0)

    def whole(node: Any) -> Tree:
        return node.structure.unflatten(itertools.chain(*map(leaves, node.parts))) if is_packed(node) else node

    is_packed = lambda node: isinstance(node, Packed)
    return jax.tree.map(whole, tree, is_leaf=is_packed)
