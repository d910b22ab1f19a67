"""Where the parameters may go, and in what units a method sees them: bounds, scale and whole numbers."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jspsa._core import trees
from jspsa._core.checks import is_traced, nearest_name
from jspsa._core.types import Tree


class Box(NamedTuple):
    """Bounds in the parameters' structure. Each leaf is a scalar or has its parameter's shape, and may be infinite."""

    lower: Tree
    upper: Tree

    def clip(self, params: Tree) -> Tree:
        return jax.tree.map(jnp.clip, params, *(trees.cast_like(bound, params) for bound in self))


class Space(NamedTuple):
    """The user's coordinates x, of which a method sees `x / scale`, or under the mask `log`, `log(x) / scale`.

    A field that is not in use is None. `unscaled` marks the parameters that a partial `scale` does not name.
    `projection` is a function that is a pytree, and its points lie in the box.
    """

    box: Box | None = None
    scale: Tree = None
    integer: Tree = None
    log: Tree = None
    unscaled: Tree = None
    projection: Any = None

    @property
    def is_plain(self) -> bool:
        """Whether every point may be measured, and the method's units are a multiple of the user's."""
        return self.box is None and self.integer is None and self.log is None and self.projection is None

    def to_method(self, x: Tree) -> Tree:
        return self._per_scale(self._where_log(lambda leaf: jnp.log(jnp.maximum(leaf, 0)), x))

    def to_user(self, point: Tree) -> Tree:
        return self._where_log(_positive_exp, self._times_scale(point))

    def moved(self, x: Tree, step: Tree) -> Tree:
        """`x` after a step in the method's units. A step of zero changes no bit."""
        step = self._times_scale(step)
        added = trees.add(x, step)
        if self.log is None:
            return added
        grown = jax.tree.map(lambda x, s: jnp.maximum(x * jnp.exp(s), jnp.finfo(x.dtype).tiny), x, trees.widen(step))
        return jax.tree.map(jnp.where, self.log, grown, added)

    def unit(self, params: Tree) -> Tree:
        """The length in the method's units of one of the user's, at the method's `params`."""
        ones = jax.tree.map(jnp.ones_like, trees.zeros(params))
        return self.slope_to_user(ones, self.to_user(params))

    def slope_to_user(self, slope: Tree, x: Tree) -> Tree:
        """A gradient in the method's units as one in the user's, at the user's `x`."""
        slope = self._per_scale(trees.widen(slope))
        if self.log is None:
            return slope
        return jax.tree.map(lambda log, x, slope: jnp.where(log, slope / x, slope), self.log, trees.widen(x), slope)

    def method_box(self) -> Box | None:
        return self.box and Box(*map(self.to_method, self.box))

    def _per_scale(self, x: Tree) -> Tree:
        if self.scale is None:
            return x
        x = trees.widen(x)
        return jax.tree.map(jnp.divide, x, trees.cast_like(self.scale, x))

    def _times_scale(self, point: Tree) -> Tree:
        if self.scale is None:
            return point
        point = trees.widen(point)
        return jax.tree.map(jnp.multiply, point, trees.cast_like(self.scale, point))

    def _where_log(self, function: Callable[[Any], Any], x: Tree) -> Tree:
        if self.log is None:
            return x
        return jax.tree.map(lambda log, leaf: jnp.where(log, function(leaf), leaf), self.log, trees.widen(x))

    def clip(self, x: Tree) -> Tree:
        """The nearest point at which a run may stand."""
        return self.boxed(x if self.projection is None else self.projection(x))

    def feasible(self, x: Tree) -> Tree:
        """The nearest point at which the loss may be measured."""
        x = x if self.projection is None else self.projection(x)
        if self.integer is not None:
            x = jax.tree.map(lambda leaf, whole: jnp.where(whole, jnp.round(leaf), leaf), x, self.integer)
        return self.boxed(x)

    def boxed(self, x: Tree) -> Tree:
        return self.box.clip(x) if self.box else x


def _positive_exp(leaf: Any) -> Any:
    limits = jnp.finfo(leaf.dtype)
    return jnp.clip(jnp.exp(leaf), limits.tiny, limits.max)


def make_box(lower: Any, upper: Any, params: Tree, *, inward: bool = True) -> Box | None:
    """The bounds in the parameters' dtypes: the nearest numbers within them as given, or if not `inward`, of all."""
    if lower is None and upper is None:
        return None
    box = Box(per_leaf("lower", lower, params, -np.inf), per_leaf("upper", upper, params, np.inf))
    require(lambda low, high: low <= high, "`lower` is above `upper`{}, or one is NaN. Give lower <= upper.", *box)
    if not inward:
        return box
    low, high = per_leaf("lower", lower, params, -np.inf, side=1), per_leaf("upper", upper, params, np.inf, side=-1)

    def unless_crossed(own: Any, nearest: Any, low: Any, high: Any) -> Any:
        """With no number between them, as when both are 0.1, the nearest must do."""
        if is_readable(low) and is_readable(high):
            return np.where(crossed, nearest, own) if np.any(crossed := np.asarray(low) > np.asarray(high)) else own
        return jnp.where(low > high, nearest, own)

    return Box(*(jax.tree.map(unless_crossed, own, box.lower, low, high) for own in (low, high)))


def _rounded(exact: Any, dtype: Any, side: int) -> Any:
    """`exact` in `dtype`, rounded up for a `side` of 1 and down for -1. A bound beyond the range is no bound."""
    xp: Any = jnp if isinstance(exact, jax.Array) else np
    near = exact.astype(dtype)
    if not side or exact.dtype == dtype or not jnp.issubdtype(exact.dtype, jnp.floating):
        return near
    past = (side * near.astype(exact.dtype) < side * exact) & xp.isfinite(near)
    near = xp.where(past, xp.nextafter(near, xp.asarray(side * np.inf, dtype)), near)
    tiny = float(jnp.finfo(trees.working_dtype(near)).tiny)  # XLA takes anything smaller for zero
    return (
        xp.where((side * exact > 0) & (side * exact < tiny), xp.asarray(side * tiny, dtype), near)
        if dtype != np.float16
        else near
    )


def per_leaf(name: str, value: Any, params: Tree, default: Any, dtype: Any = None, side: int = 0) -> Tree:
    """A scalar, or a tree shaped like `params`, as a tree with an array for each leaf. None stands for `default`."""
    remedy = f"Give `{name}` as one number, or in the structure and shapes of the parameters."
    value = _completed(name, value, params)
    paths, structure = jax.tree.leaves_with_path(params), trees.flatten(params)[1]
    try:
        parts = structure.flatten_up_to(value)
    except (ValueError, TypeError):
        try:
            parts = structure.flatten_up_to(jax.tree.broadcast(value, params, is_leaf=lambda part: part is None))
        except (ValueError, TypeError):
            raise ValueError(f"`{name}` is not structured like the parameters, {structure}. {remedy}") from None

    def convert(part: Any, path: Any, leaf: Any) -> Any:
        part = _with_default(part, default)
        wanted = dtype or (leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(float))
        try:
            with np.errstate(over="ignore"):  # a bound beyond a narrow dtype's range is no bound
                # A copy, since JAX reuses what it made of an array before, whatever the precision is now.
                on_device = is_traced(part) or (isinstance(part, jax.Array) and part.dtype == wanted)
                part = _rounded(jnp.array(part) if on_device else np.array(part, np.float64), wanted, side)
        except (ValueError, TypeError):
            raise TypeError(f"`{name}`{_at(path)} is {part!r}, which is not an array of numbers. {remedy}") from None
        if part.shape not in ((), np.shape(leaf)):
            raise ValueError(f"`{name}`{_at(path)} has shape {part.shape}, not {np.shape(leaf)}. {remedy}")
        return part

    return structure.unflatten(convert(part, *entry) for part, entry in zip(parts, paths, strict=True))


def _completed(name: str, value: Any, params: Tree) -> Any:
    """`value` with None for each key of the parameters that its dicts leave out."""
    if isinstance(value, Mapping) and isinstance(params, Mapping):
        require_known(name, value, params)
        parts = {key: _completed(name, value.get(key), part) for key, part in params.items()}
        return parts if type(params) is dict else _like(params, parts)
    if type(value) in (list, tuple) and type(params) is type(value) and len(value) == len(params):
        return type(value)(_completed(name, *pair) for pair in zip(value, params, strict=True))
    return value


def _like(mapping: Any, parts: dict[Any, Any]) -> Any:
    children, structure = jax.tree.flatten_with_path(mapping, is_leaf=lambda node: node is not mapping)
    return jax.tree.unflatten(structure, [parts[getattr(path[0], "key", None)] for path, _ in children])


def require_known(name: str, keys: Iterable[Any], known: Collection[Any]) -> None:
    for key in keys:
        if key not in known:
            raise ValueError(
                f"`{name}` is not structured like the parameters: it names {key!r}, which they do not have. "
                f"{nearest_name(key, known)}"
            )


def _with_default(part: Any, default: Any) -> Any:
    """None, in place of a leaf or of an entry of one, and a masked entry, stand for `default`."""
    if part is None:
        return default
    if isinstance(part, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(part), default, part.data)
    if isinstance(part, list | tuple) or (isinstance(part, np.ndarray) and part.dtype == object and part.ndim):
        return [_with_default(entry, default) for entry in part]
    return part


def require(holds: Any, complaint: str, *arguments: Tree) -> None:
    """Raise `complaint`, with the leaf's name for its `{}`, at the first concrete leaf where `holds` is false."""

    def check(path: Any, *leaves: Any) -> None:
        if all(map(is_readable, leaves)) and not np.all(holds(*map(np.asarray, leaves))):
            raise ValueError(complaint.format(_at(path)))

    jax.tree.map_with_path(check, *arguments)


def is_readable(leaf: Any) -> bool:
    return not is_traced(leaf) and getattr(leaf, "is_fully_addressable", True)


def check_params(params: Tree) -> None:
    """Refuse parameters that cannot be perturbed."""
    for path, leaf in jax.tree.leaves_with_path(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode)):
        if isinstance(leaf, optax.MaskedNode):
            raise TypeError(
                f"`params` holds an Optax MaskedNode{_at(path)}, but the loss needs every parameter. Put "
                "`optax.masked` or `optax.partition` after the estimator in a chain, not around it, and freeze "
                "leaves with `estimate_gradient(c, mask=...)`."
            )
        if not isinstance(leaf, float) and not jnp.issubdtype(getattr(leaf, "dtype", object), jnp.floating):
            raise TypeError(
                f"`params`{_at(path)} is of type {getattr(leaf, 'dtype', type(leaf).__name__)}, not floating. "
                "Convert it to float, or freeze it with `estimate_gradient(c, mask=...)`."
            )
    if trees.size(params) == 0:
        raise ValueError("There is nothing to optimize: give `params` (or `x0`, or `mask`) at least one number.")


def _at(path: Any) -> str:
    return f" at {jax.tree_util.keystr(path)}" if path else ""
