"""A name for each number among the parameters."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.types import Tree

Labels = tuple[tuple[str, ...] | None, ...] | None


class Names(Sequence[str]):
    """Such as `rate`, `w[2]` or `layer.bias[0]`, in the order of the leaves. Each is made when it is read."""

    def __init__(self, x: Tree, axes: int, labels: Labels) -> None:
        """`x` has `axes` leading axes that are not the parameters' own. `labels` are pandas', for each leaf."""
        leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x) if hasattr(leaf, "shape")]
        self._paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
        if all(isinstance(path[0], jax.tree_util.SequenceKey) for path, _ in leaves if path):
            self._paths = [f"x{jax.tree_util.keystr(path)}" if path else "" for path, _ in leaves]
        self._shapes = [leaf.shape[axes:] for _, leaf in leaves]
        self._starts = [0, *itertools.accumulate(map(math.prod, self._shapes))]
        self._labels = labels or (None,) * len(leaves)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return [self[i] for i in index]
        leaf = bisect.bisect_right(self._starts, index) - 1
        path, shape, labels, place = (
            self._paths[leaf],
            self._shapes[leaf],
            self._labels[leaf],
            index - self._starts[leaf],
        )
        if labels:
            return f"{path}[{labels[place]}]" if path else labels[place]
        return (path or "x") + (f"[{', '.join(map(str, np.unravel_index(place, shape)))}]" if shape else "")

    def where(self, mask: np.ndarray) -> "_Chosen":
        return _Chosen(self, np.flatnonzero(mask))


class _Chosen(Sequence[str]):
    def __init__(self, names: Names, indices: np.ndarray) -> None:
        self._names, self._indices = names, indices

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._indices[index]
        return [self._names[i] for i in chosen] if isinstance(index, slice) else self._names[chosen]


def flattened(tree: Tree, axes: int) -> np.ndarray:
    """The numbers of `tree` on one last axis, in the order of their names."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]
    leaves = [leaf.astype(np.float32) if leaf.dtype.name == "bfloat16" else leaf for leaf in leaves]
    return np.concatenate([leaf.reshape(*leaf.shape[:axes], math.prod(leaf.shape[axes:])) for leaf in leaves], axis=-1)


def constraint_names(constraints: Tree, axes: int) -> Names:
    return Names(constraints if isinstance(constraints, dict) else {"constraints": constraints}, axes, None)
