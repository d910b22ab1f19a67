"""How data is laid out in named series, and reading a simulator's outputs, or `sigma`, in that same layout."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.types import Tree
from jspsa._losses.labels import by_point, is_pandas, is_row_count, places

Path: TypeAlias = tuple[Any, ...]


class Reading(NamedTuple):
    """What is being read: its name in errors, its leading axes, and whether a number may stand for many."""

    what: str
    batch: tuple[int, ...] = ()
    broadcast: bool = False


@dataclasses.dataclass(frozen=True)
class Series:
    """One array of the data. `labels` and `name` are those that pandas gives it."""

    path: Path
    shape: tuple[int, ...]
    labels: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False)
    name: Any = None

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
        """The entries of `part` that the data has, in the order of the points and of the data."""
        what = reading.what + at(self.path)
        if is_pandas(part) and part.ndim == 2 and self.labels is not None:
            if not reading.batch:
                part = part[self.name] if self.name is not None and self.name in part else part
            elif not set(self.labels) <= set(part.columns) and set(self.labels) <= set(part.index):
                part = part if len(part) == reading.batch[0] != part.shape[1] else part.T  # a column for each point
        part = by_point(part, range(reading.batch[0]), what) if reading.batch else part
        if self.labels is None or not (isinstance(part, Mapping) or is_pandas(part)):
            return part
        if is_pandas(part) and part.ndim != len(reading.batch) + 1:
            return part
        own = list(part.keys())
        if reading.batch and is_row_count(own) and set(own).isdisjoint(self.labels):
            return part
        order = places(own, self.labels, what, "`data`")
        if is_pandas(part):
            return part.take(order, axis=part.ndim - 1)
        return _numbers([part[own[place]] for place in order], reading.what, self.path).T


@dataclasses.dataclass(frozen=True)
class Group:
    """A container of series. `structure` rebuilds it, and is None for the columns of a table."""

    path: Path
    keys: tuple[Any, ...]
    members: tuple["Layout", ...]
    structure: Any

    def __eq__(self, other: object) -> bool:
        # JAX may raise when one of its structures is compared with None.
        parts = lambda group: (group.path, group.keys, group.members, group.structure is None, group.structure)
        return isinstance(other, Group) and parts(self) == parts(other)

    @property
    def series(self) -> tuple[Series, ...]:
        return tuple(series for member in self.members for series in member.series)

    def read(self, node: Any, reading: Reading) -> Iterator[Any]:
        """An array for each series, from any container that has their keys."""
        parts, what = self._parts(node, reading), reading.what + at(self.path)
        own = [key for key, _ in parts]
        # A sequence with more entries than the data does not say which of them are spare.
        if (self.keys and not parts) or (
            len(parts) > len(self.keys) and not (isinstance(node, Mapping) or is_pandas(node))
        ):
            raise ValueError(
                f"{what} has {len(parts) or 'no'} series (it is {_kind(node)}), but `data`{at(self.path)} has "
                f"{len(self.keys)}. Give both the same series."
            )
        for place, member in zip(places(own, self.keys, what, "`data`"), self.members, strict=True):
            yield from member.read(parts[place][1], reading)

    def build(self, arrays: Iterator[Any]) -> Tree:
        members = [member.build(arrays) for member in self.members]
        if self.structure is None:
            return (jnp if isinstance(members[0], jax.Array) else np).stack(members, axis=-1)
        return self.structure.unflatten(members)

    def _parts(self, node: Any, reading: Reading) -> list[tuple[Any, Any]]:
        if isinstance(node, Mapping) or is_pandas(node):
            return [(key, part) for key, part in node.items() if part is not None]
        if not _is_leaf(node) and self.structure is not None:
            return list(children(node)[0].items())
        array = _numbers(node, reading.what, self.path)
        if reading.broadcast and array.ndim == 0:
            return [(key, array) for key in self.keys]
        if self.structure is None:  # a table given as a plain array
            whole = Series(self.path, (*self.series[0].shape, len(self.keys)))
            table = next(whole.read(array, reading)).reshape(*reading.batch, *whole.shape)
            return [(key, table[..., place]) for place, key in enumerate(self.keys)]
        axis = len(reading.batch)  # the series of a list or tuple, stacked
        is_stack = array.ndim > axis and self.keys == tuple(range(len(self.keys)))
        return list(enumerate(array.swapaxes(0, axis))) if is_stack else []


Layout: TypeAlias = Series | Group


def layout_of(data: Tree, path: Path = ()) -> Layout:
    if is_pandas(data) and data.ndim == 2:
        if not data.columns.is_unique:
            raise ValueError(f"`data`{at(path)} has two columns of one name. Give each its own.")
        labels = tuple(data.index)
        return Group(path, tuple(data), tuple(Series((*path, key), (len(data),), labels) for key in data), None)
    if _is_leaf(data):
        labelled = (tuple(data.index), data.name) if is_pandas(data) else ()
        return Series(path, _numbers(data, "`data`", path).shape, *labelled)
    parts, structure = children(data)
    return Group(path, tuple(parts), tuple(layout_of(v, (*path, k)) for k, v in parts.items()), structure)


def at(path: Path) -> str:
    return " at " + "".join(f"[{key!r}]" for key in path) if path else ""


def children(node: Any) -> tuple[dict[Any, Any], Any]:
    """One level of a pytree, by key."""
    parts, structure = jax.tree.flatten_with_path(node, is_leaf=lambda part: part is not node and part is not None)
    name = lambda entry: next(getattr(entry, field) for field in ("key", "idx", "name") if hasattr(entry, field))
    return {name(path[0]): child for path, child in parts}, structure


def _is_leaf(node: Any) -> bool:
    """Whether `node` is one array. Plain lists of numbers are, and so are lists of such lists of one length."""
    if type(node) not in (list, tuple):
        return node is None or jax.tree_util.all_leaves([node])
    if all(type(part) in (list, tuple) for part in node):
        return len(set(map(len, node))) <= 1 and all(map(_is_leaf, node))
    return all(part is None or np.isscalar(part) or getattr(part, "shape", None) == () for part in node)


def _numbers(value: Any, what: str, path: Path) -> Any:
    """`value` as floats, in float64 unless it is traced, with NaN for each entry that is masked or missing."""
    try:
        if not isinstance(value, np.ndarray | dict) and is_traced(value):
            array = jnp.asarray(value)
            if (kinds := {array.dtype.kind}) != {"c"}:
                return array.astype(jnp.result_type(float))
        elif is_pandas(value):
            if (kinds := {dtype.kind for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])}).isdisjoint(
                "cmM"
            ):
                return np.where(value.isna(), np.nan, value.to_numpy()).astype(np.float64)
        else:
            masked = value if type(value) is np.ndarray else np.ma.asarray(value)
            if (kinds := {masked.dtype.kind}).isdisjoint("cmMSU") and value is not None:
                return np.asarray(np.ma.filled(masked.astype(np.float64), np.nan))
    except (TypeError, ValueError):
        kinds = set()
    advice = ' Give its two parts, in the data and the model alike: `{"real": z.real, "imag": z.imag}`.' * (
        "c" in kinds
    )
    raise TypeError(f"{what}{at(path)} must be an array of real numbers, but it is {_kind(value)}.{advice}")


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False))


def _kind(value: Any) -> str:
    dtype = f" of {value.dtype}" if hasattr(value, "dtype") else ""
    return "None" if value is None else f"of type {type(value).__name__}{dtype}"
