"""A loss that also measures outcomes whose means must stay under a limit."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.types import Array, Loss, Tree
from jspsa._losses.host_function import read_values, without_gaps
from jspsa._losses.labels import by_point, is_pandas
from jspsa._losses.loss import check_value
from jspsa._losses.response import Marked, Response, finite_or_nan, mean_and_error

_PAIR = "A `constrained` loss must return `(value, constraints)`, with at least one real number in `constraints`"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constrained(Response):
    """The value, and then the constraints, flattened. Until their `structure` is known there is room for one.

    Attributes:
        shapes: The path and the shape of each leaf.
    """

    is_known: bool = False
    structure: Any = dataclasses.field(default_factory=lambda: jax.tree.structure(0))
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = (("", ()),)

    @property
    def constraints(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    @property
    def size(self) -> int:
        return 1 + self.constraints

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def as_returned(self, returned: Any, batch: tuple[int, ...] = ()) -> "Constrained":
        if self.is_known or _has_failed(returned):
            return self
        tree = _pair(returned, batch)[1]
        shapes = tuple((path, np.shape(leaf)[len(batch) :]) for path, leaf in _by_path(tree).items())
        if not (found := Constrained(True, jax.tree.structure(tree), shapes)).constraints:
            raise TypeError(f"{_PAIR}, but those were {tree!r}.")
        return found

    def as_recorded(self, columns: dict[str, Any]) -> "Constrained":
        if "constraints" not in columns or "value" not in columns:
            return self
        values = np.asarray(without_gaps(columns["value"]), float)
        found = self.as_returned((np.zeros(values.shape), _as_arrays(columns["constraints"])), values.shape)
        return self if found.shapes == self.shapes and not np.isfinite(values).any() else found

    def traced(self, returned: Any) -> Any:
        value, tree = _pair(returned, ())
        check_value(value)
        return self._joined(value, tree, ())

    def read(self, returned: Any, batch: tuple[int, ...]) -> np.ndarray:
        if _has_failed(returned):
            return np.full((*batch, self.size), np.nan)
        value, tree = _pair(returned, batch)
        return self._joined(read_values(value, batch), tree, batch)

    def loss(self, values: Any) -> Any:
        xp = jnp if isinstance(values, jax.Array) else np
        return xp.where(xp.isfinite(values).all(axis=-1), values[..., 0], np.nan)

    def columns(self, values: Any) -> dict[str, Any]:
        return super().columns(values) | {"constraints": self._split(finite_or_nan(values)[..., 1:])}

    def values(self, columns: dict[str, Any]) -> Any:
        return self._joined(columns["value"], columns["constraints"], np.shape(columns["value"]))

    def recorded(self, columns: dict[str, Any], rows: int, names: Sequence[str] | None) -> np.ndarray:
        return self.read((columns["value"], _as_arrays(columns["constraints"])), (rows,))

    def summary(self, values: Array, good: Array) -> dict[str, Any]:
        means, errors = map(self._split, jax.vmap(mean_and_error, (1, None))(values[:, 1:], good))
        return super().summary(values, good) | {"constraints": means, "constraints_stderr": errors}

    def _joined(self, value: Any, tree: Tree, batch: tuple[int, ...]) -> Any:
        xp, leaves = jnp if is_traced(value, tree) else np, _by_path(tree)
        shapes = {path: np.shape(leaf) for path, leaf in leaves.items()}
        if shapes != (wanted := {path: (*batch, *shape) for path, shape in self.shapes}):
            raise ValueError(f"The constraints have the names and shapes {shapes}, but must keep those of {wanted}.")
        if any(xp.asarray(leaf).dtype.kind not in "fiuV" for leaf in leaves.values()):
            raise TypeError(f"{_PAIR}, but those were {tree!r}. Give each as its outcome less its limit.")
        parts = (xp.asarray(leaves[path], float).reshape(*batch, math.prod(shape)) for path, shape in self.shapes)
        return xp.concatenate([xp.asarray(value, float)[..., None], *parts], axis=-1)

    def _split(self, flat: Any) -> Tree:
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes]).tolist()
        leaves = [
            flat[..., end - math.prod(shape) : end].reshape((*flat.shape[:-1], *shape))
            for (_, shape), end in zip(self.shapes, ends, strict=True)
        ]
        return self.structure.unflatten(leaves)


def _has_failed(returned: Any) -> bool:
    """A failed call need not make up constraints."""
    value = returned[0] if isinstance(returned, tuple | list) and len(returned) == 2 else returned
    if is_traced(value):
        return False
    try:
        return value is not None and not np.isfinite(np.asarray(without_gaps(value), float)).any()
    except (TypeError, ValueError):
        return False


def _pair(returned: Any, batch: tuple[int, ...]) -> tuple[Any, Tree]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"{_PAIR}, but it returned a {type(returned).__name__}.")

    def plain(leaf: Any) -> Any:
        leaf = by_point(leaf, range(batch[0]), "The constraints") if batch else leaf
        if is_pandas(leaf) and leaf.ndim > len(batch):
            return {name: without_gaps(part) for name, part in leaf.items()}
        return without_gaps(leaf)

    return returned[0], jax.tree.map(plain, _as_arrays(returned[1]) if batch else returned[1])


def _as_arrays(tree: Tree) -> Tree:
    """A list of numbers is a column."""
    is_column = lambda node: type(node) is list and all(map(np.isscalar, node))
    return jax.tree.map(lambda node: np.array(node) if is_column(node) else node, tree, is_leaf=is_column)


def _by_path(tree: Tree) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def constrained(loss: Loss) -> Loss:
    """Mark a loss that returns `(value, constraints)`. The mean of each constraint must end at zero or less.

    It needs `surrogate`, which is then the default. The result has `constraints`, `constraints_stderr` and `feasible`.
    A measurement has failed if any of its numbers is not finite. A limit that needs no measurement is better given as
    bounds or as `projection`.

    Args:
        loss: A JAX function or a `blackbox`. `constraints` is a pytree of numbers, such as `{"wait": wait - 5}`.

    Examples:
        >>> import jspsa
        >>> loss = jspsa.constrained(lambda staff: (staff, {"wait": 8 / staff - 2}))
        >>> loss(4.0)
        (4.0, {'wait': 0.0})
    """
    if not callable(loss) or isinstance(loss, Marked):
        raise TypeError(f"`loss` must be a function or a `blackbox` that returns `(value, constraints)`, not {loss!r}.")
    return Marked(loss, Constrained())
