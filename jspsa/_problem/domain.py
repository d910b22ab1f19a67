"""From bounds, `scale`, `integer` and `log` as the user gives them to a `Space`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.checks import warn
from jspsa._core.space import Box, Space, make_box, per_leaf, require, require_known
from jspsa._core.types import Tree
from jspsa._losses.labels import is_pandas, is_row_count, places
from jspsa._losses.series import children


class Domain(NamedTuple):
    lower: Tree = None
    upper: Tree = None
    scale: Tree = None
    integer: Tree = None
    log: Tree = None
    projection: Any = None


def make_space(domain: Domain, x0: Any, x: Tree, *, drawn: bool, inward: bool = True) -> Space:
    """The space of the parameters `x`, which the user gave as `x0`. A start that is `drawn` is checked later.

    A start on a bound may round to just outside it, so it is checked against bounds that are rounded as it is.
    """
    lower, upper, scale, integer, log = (by_label(name, getattr(domain, name), x0) for name in Domain._fields[:-1])
    box, integer, log = make_box(lower, upper, x, inward=inward), _mask("integer", integer, x), _mask("log", log, x)
    if not drawn:
        _check_start(x, make_box(lower, upper, x, inward=False), log)
    if log is not None and box is not None:
        require(lambda log, high: ~log | (high > 0), "`upper`{} must be positive where `log` is set.", log, box.upper)
    if integer is not None and (box is not None or log is not None):
        box = _whole_box(box or make_box(-np.inf, None, x), integer, log)  # type: ignore[arg-type]
    if scale is None:
        return Space(box, None, integer, log)
    given, other = (per_leaf("scale", scale, x, default, trees.working_dtype(x)) for default in (1.0, 2.0))
    require(lambda s: np.isfinite(s) & (s > 0), "`scale`{} must be positive and finite: the size of a change.", given)
    unscaled = jax.tree.map(lambda a, b: a != b, given, other)
    is_partial = checks.is_traced(unscaled) or any(map(np.any, jax.tree.leaves(unscaled)))
    return Space(box, given, integer, log, unscaled if is_partial else None)


def _check_start(x: Tree, box: Box | None, log: Tree) -> None:
    require(np.isfinite, "`x0` holds NaN or infinity{}. Start from finite numbers.", x)
    if box is not None:
        outside = "`x0` is outside the bounds{}. Start between `lower` and `upper`, or widen them."
        require(lambda x, low, high: (low <= x) & (x <= high), outside, x, *box)
    if log is not None:
        positive = "`x0`{} must be positive where `log` is set. Start above zero, or leave it out of `log`."
        require(lambda x, log: ~log | (x > 0), positive, x, log)


def _mask(name: str, value: Any, x: Tree) -> Tree:
    if value is None:
        return None
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(value)):
        raise TypeError(f"`{name}` must be a mask of True and False, such as {{'rate': True}}, not {value!r}.")
    flags = per_leaf(name, value, x, False, np.float32)
    require(lambda f: (f == 0) | (f == 1), f"`{name}`{{}} must be a mask of True and False, not indices.", flags)
    return jax.tree.map(lambda f: f != 0, flags)


def _whole_box(box: Box, integer: Tree, log: Tree) -> Box:
    """Bounds rounded inwards. A whole number that has a logarithm is at least 1."""
    xp = jnp if checks.is_traced(box, integer, log) else np
    lower = jax.tree.map(lambda whole, low: xp.where(whole, xp.ceil(low), low), integer, box.lower)
    upper = jax.tree.map(lambda whole, high: xp.where(whole, xp.floor(high), high), integer, box.upper)
    if log is not None:
        lower = jax.tree.map(
            lambda whole, log, low: xp.where(whole & log, xp.maximum(low, 1), low), integer, log, lower
        )
    require(
        lambda low, high: low <= high, "No whole number lies between `lower` and `upper`{}. Widen them.", lower, upper
    )
    return Box(lower, upper)


def by_label(name: str, value: Any, start: Any) -> Any:
    """`value` in the order of `start`, wherever both have labels and either is a pandas object."""
    if is_pandas(value) and is_pandas(start) and value.ndim == start.ndim:
        # The place of a label that is left out is -1, which finds the None that is added here.
        padded = np.full(np.add(value.shape, 1), None, object)
        padded[tuple(map(slice, value.shape))] = value.to_numpy()
        return padded[np.ix_(*(_places(name, *pair) for pair in zip(value.axes, start.axes, strict=True)))]
    if (is_pandas(value) or isinstance(value, Mapping)) and is_pandas(start):
        row = _in_order(name, value, start.keys())
        return row if start.ndim == 1 else [row] * len(start)
    if start is None or jax.tree_util.all_leaves([start]) or not any(map(is_pandas, jax.tree.leaves((value, start)))):
        return value
    if isinstance(start, Mapping) and (is_pandas(value) or isinstance(value, Mapping)):
        given = _in_order(name, value, start)
        return {key: by_label(name, part, start[key]) for key, part in zip(start, given, strict=True)}
    if is_pandas(value):  # one for all the leaves
        return jax.tree.map(lambda leaf: by_label(name, value, leaf), start)
    if type(value) is not type(start):
        return value
    (own, structure), parts = children(value), children(start)[0]
    return structure.unflatten(by_label(name, part, parts.get(key)) for key, part in own.items())


def _in_order(name: str, value: Any, wanted: Any) -> list[Any]:
    """The entry of `value` for each label, or None."""
    require_known(name, value.keys(), dict.fromkeys(wanted))
    entries = [*(entry for _, entry in value.items()), None]
    return [entries[place] for place in places(value.keys(), wanted, f"`{name}`", "`x0`", partial=True)]


def _places(name: str, own: Any, wanted: Any) -> list[int]:
    if len(own) == len(wanted) and not own.isin(wanted).any():
        if not is_row_count(own):
            warn(f"`{name}` has none of the labels of `x0`, so it is matched by position. Give it the same labels.")
        return list(range(len(own)))
    require_known(name, own, dict.fromkeys(wanted))
    return places(own, wanted, f"`{name}`", "`x0`", partial=True)
