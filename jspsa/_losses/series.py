"""How data is laid out in named series, and reading a simulator's outputs, or `sigma`, in that same layout."""

import dataclasses
import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.types import Tree

Path: TypeAlias = tuple[Any, ...]


class Reading(NamedTuple):
    """What is being read: its name in errors, its leading axes, and whether a number may stand for many."""

    what: str
    batch: tuple[int, ...] = ()
    broadcast: bool = False


@dataclasses.dataclass(frozen=True)
class Series:
    """One array of the data. `labels` is its pandas index, if it has one."""

    path: Path
    shape: tuple[int, ...]
    labels: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def series(self) -> tuple["Series", ...]:
        return (self,)

    def read(self, part: Any, reading: Reading) -> Iterator[Any]:
        """`part` as an array of shape (*batch, size)."""
        array = _numbers(self._in_order(part, reading), reading.what, self.path)
        wanted = (*reading.batch, *self.shape)
        if array.shape != wanted and not (reading.broadcast and _broadcasts(array.shape, wanted)):
            raise ValueError(
                f"{reading.what}{at(self.path)} has shape {array.shape}, but `data`{at(self.path)} has shape "
                f"{self.shape}. Give it shape {wanted}; NaN in `data` marks what was not observed."
            )
        yield (jnp if is_traced(array) else np).broadcast_to(array, wanted).reshape(*reading.batch, self.size)

    def build(self, arrays: Iterator[Any]) -> Tree:
        return next(arrays)

    def _in_order(self, part: Any, reading: Reading) -> Any:
        """Where both sides have labels, they decide which entry is which."""
        if self.labels is None or not (isinstance(part, Mapping) or _is_pandas(part, "Series")):
            return part
        labels = tuple(part.keys())
        if labels == self.labels and not isinstance(part, Mapping):
            return part
        places = {label: place for place, label in enumerate(labels)}
        if len(places) != len(labels) or len(labels) != self.size or places.keys() != set(self.labels):
            raise ValueError(
                f"{reading.what}{at(self.path)} has the labels {_some(labels)}, but `data`{at(self.path)} has "
                f"{_some(self.labels)}. Give both the same labels, or give a plain array to match by position."
            )
        values = _numbers(list(part.values()) if isinstance(part, Mapping) else part, reading.what, self.path)
        ordered = values[np.array([places[label] for label in self.labels])]
        return ordered.T if reading.batch else ordered


@dataclasses.dataclass(frozen=True)
class Group:
    """A container of series. `structure` rebuilds it, and is None for the columns of a table."""

    path: Path
    keys: tuple[Any, ...]
    members: tuple["Layout", ...]
    structure: Any

    @property
    def series(self) -> tuple[Series, ...]:
        return tuple(series for member in self.members for series in member.series)

    def read(self, node: Any, reading: Reading) -> Iterator[Any]:
        """An array for each series, from any container that has the same keys."""
        parts = self._parts(node, reading)
        if parts.keys() != set(self.keys):
            found = f"the series {_some(tuple(parts))}" if parts else f"no series (it is {_kind(node)})"
            raise ValueError(
                f"{reading.what}{at(self.path)} has {found}, but `data`{at(self.path)} has {_some(self.keys)}. "
                "Give both the same series."
            )
        for key, member in zip(self.keys, self.members, strict=True):
            yield from member.read(parts[key], reading)

    def build(self, arrays: Iterator[Any]) -> Tree:
        members = [member.build(arrays) for member in self.members]
        if self.structure is None:
            return (jnp if isinstance(members[0], jax.Array) else np).stack(members, axis=-1)
        return self.structure.unflatten(members)

    def _parts(self, node: Any, reading: Reading) -> dict[Any, Any]:
        if isinstance(node, Mapping) or _is_pandas(node, "Series") or _is_pandas(node, "DataFrame"):
            return {key: part for key, part in node.items() if part is not None}  # type: ignore[union-attr]
        if not _is_leaf(node) and self.structure is not None:
            return _children(node)[0]
        array = _numbers(node, reading.what, self.path)
        if reading.broadcast and array.ndim == 0:
            return dict.fromkeys(self.keys, array)
        if self.structure is None:  # a table given as a plain array
            whole = Series(self.path, (*self.series[0].shape, len(self.keys)))
            table = next(whole.read(array, reading)).reshape(*reading.batch, *whole.shape)
            return {key: table[..., place] for place, key in enumerate(self.keys)}
        axis = len(reading.batch)  # the series of a list or tuple, stacked
        is_stack = array.ndim > axis and self.keys == tuple(range(len(self.keys)))
        return dict(enumerate(array.swapaxes(0, axis))) if is_stack else {}


Layout: TypeAlias = Series | Group


def layout_of(data: Tree, path: Path = ()) -> Layout:
    if _is_pandas(data, "DataFrame"):
        if not data.columns.is_unique:
            raise ValueError(f"`data`{at(path)} has two columns of one name. Give each its own.")
        labels = tuple(data.index)
        return Group(path, tuple(data), tuple(Series((*path, key), (len(data),), labels) for key in data), None)
    if _is_leaf(data):
        labels_or_none = tuple(data.index) if _is_pandas(data, "Series") else None
        return Series(path, _numbers(data, "`data`", path).shape, labels_or_none)
    children, structure = _children(data)
    return Group(path, tuple(children), tuple(layout_of(v, (*path, k)) for k, v in children.items()), structure)


def at(path: Path) -> str:
    return " at " + "".join(f"[{key!r}]" for key in path) if path else ""


def _children(node: Any) -> tuple[dict[Any, Any], Any]:
    """One level of a pytree, by key."""
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda part: part is not node and part is not None)
    name = lambda entry: next(getattr(entry, field) for field in ("key", "idx", "name") if hasattr(entry, field))
    return {name(path[0]): child for path, child in children}, structure


def _is_leaf(node: Any) -> bool:
    """Whether `node` is one array. Plain lists of numbers are, and so are lists of such lists of one length."""
    if type(node) not in (list, tuple):
        return node is None or jax.tree_util.all_leaves([node])
    if all(type(part) in (list, tuple) for part in node):
        return len(set(map(len, node))) <= 1 and all(map(_is_leaf, node))
    return all(part is None or np.isscalar(part) or getattr(part, "shape", None) == () for part in node)


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _numbers(value: Any, what: str, path: Path) -> Any:
    """`value` as floats, in float64 unless it is traced, with NaN for each entry that is masked or missing."""
    complaint = f"{what}{at(path)} must be an array of real numbers, but it is {_kind(value)}."
    try:
        if not isinstance(value, np.ndarray | dict) and is_traced(value):
            array = jnp.asarray(value)
            if not jnp.iscomplexobj(array):
                return array.astype(jnp.result_type(float))
        elif _is_pandas(value, "Series") or _is_pandas(value, "DataFrame"):
            if all(dtype.kind not in "cmM" for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])):
                return np.where(value.isna(), np.nan, value.to_numpy()).astype(np.float64)
        elif value is not None:
            masked = value if type(value) is np.ndarray else np.ma.asarray(value)
            if masked.dtype.kind not in "cmMSU":
                return np.asarray(np.ma.filled(masked.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(complaint) from error
    raise TypeError(complaint)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False))


def _kind(value: Any) -> str:
    dtype = f" of {value.dtype}" if hasattr(value, "dtype") else ""
    return "None" if value is None else f"of type {type(value).__name__}{dtype}"


def _some(keys: tuple[Any, ...]) -> str:
    return str(list(keys)) if len(keys) <= 8 else f"{str(list(keys[:5]))[:-1]}, ...] ({len(keys)} in all)"
