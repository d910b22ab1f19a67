"""The operations whose result is still a shared array plus outer products. Each is done to every factor.

A rule takes the equation and its inputs. It returns the outputs, or None where it does not apply.
"""

import bisect
import dataclasses
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jspsa._batching.jaxprs import bind
from jspsa._core import trees
from jspsa._core.types import Array
from jspsa.estimators._factored.value import Factored, long_axes, product, spanned

Outputs = list[Factored] | None
Rule = Callable[..., Outputs]

FLOATS = (jnp.bfloat16, jnp.float16, jnp.float32, jnp.float64)  # a cast to fewer bits is meant to round


def _factorwise(change: Callable[..., Array]) -> Rule:
    """The rule that gives each factor to `change(factor, shape before, shape after, **parameters)`."""

    def rule(equation: Any, value: Factored) -> Outputs:
        [base] = bind(equation, value.base)
        if base.dtype not in FLOATS or (base.size > value.size and not value.factors):
            return None
        return [value.becomes(base, [change(f, value.shape, base.shape, **equation.params) for f in value.factors])]

    return rule


def _transposed(factor: Array, *_: Any, permutation: Sequence[int]) -> Array:
    return lax.transpose(factor, (*permutation, len(permutation)))


def _reshaped(factor: Array, old: Sequence[int], new: Sequence[int], dimensions: Any = None, **_: Any) -> Array:
    """The axes fall into runs that have the same size in both shapes. A factor fills each run that it touches."""
    if dimensions is not None:
        factor, old = _transposed(factor, permutation=dimensions), [old[axis] for axis in dimensions]
    ends = [list(itertools.accumulate(shape, operator.mul)) for shape in (old, new)]
    cuts = sorted(set(ends[0]) & set(ends[1]))
    runs = [[bisect.bisect_left(cuts, end) for end in side] for side in ends]
    touched = {runs[0][axis] for axis in spanned(factor)}
    before, after = (
        (*(length if run in touched else 1 for length, run in zip(shape, side, strict=True)), factor.shape[-1])
        for shape, side in zip((old, new), runs, strict=True)
    )
    return jnp.broadcast_to(factor, before).reshape(after)


def _broadcast(factor: Array, old: Any, new: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    factor = _transposed(factor, permutation=np.argsort(broadcast_dimensions).tolist())
    return jnp.expand_dims(factor, [axis for axis in range(len(new)) if axis not in broadcast_dimensions])


def _sliced(factor: Array, *_: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    for axis in spanned(factor):
        factor = lax.slice_in_dim(
            factor, start_indices[axis], limit_indices[axis], strides[axis] if strides else 1, axis
        )
    return factor


def _summed(equation: Any, value: Factored) -> Outputs:
    if not value.factors:
        return None
    axes = equation.params["axes"]
    inner = product([_ones(value, axes), *(factor for factor in value.factors if spanned(factor) & set(axes))])
    outer = [factor.squeeze(axes) for factor in value.factors if not spanned(factor) & set(axes)]
    return [value.becomes(bind(equation, value.base)[0], [jnp.sum(inner, axes), *outer])]


def _ones(value: Factored, axes: Sequence[int]) -> Array:
    """A factor that spans `axes` and changes nothing."""
    shape = [length if axis in axes else 1 for axis, length in enumerate(value.shape)]
    return jnp.ones((*shape, 1), trees.working_dtype(value.base))


def _split(equation: Any, value: Factored) -> Outputs:
    """Also `unstack`, whose parts lose the axis."""
    axis, parts = equation.params["axis"], bind(equation, value.base)
    ends = np.cumsum([0, *equation.params.get("sizes", [1] * len(parts))]).tolist()

    def cut(factor: Array, start: int, end: int) -> Array:
        piece = lax.slice_in_dim(factor, start, end, axis=axis) if axis in spanned(factor) else factor
        return piece if "sizes" in equation.params else piece.squeeze(axis)

    spans = zip(parts, itertools.pairwise(ends), strict=True)
    return [value.becomes(part, [cut(factor, *span) for factor in value.factors]) for part, span in spans]


def _window(factor: Array, sizes: Sequence[int]) -> tuple[int, ...]:
    """The size of a factor's part of a slice. Along an axis of length 1, any start is clamped to 0."""
    return (*map(min, sizes, factor.shape), factor.shape[-1])


def _dynamic_slice(equation: Any, value: Factored, *starts: Factored) -> Outputs:
    at, sizes = [start.base for start in starts], equation.params["slice_sizes"]
    factors = [bind(equation, f, *at, jnp.zeros_like(at[0]), slice_sizes=_window(f, sizes))[0] for f in value.factors]
    return [_picked(value.becomes(bind(equation, value.base, *at)[0], factors), *starts)]


def _gather(equation: Any, value: Factored, indices: Factored) -> Outputs:
    numbers, sizes, at = equation.params["dimension_numbers"], equation.params["slice_sizes"], indices.base
    if numbers.operand_batching_dims or not value.factors:
        return None
    [base] = bind(equation, value.base, at)
    with_terms = numbers._replace(offset_dims=(*numbers.offset_dims, base.ndim))

    def pick(factor: Array) -> Array:
        indexed = spanned(factor) & set(numbers.start_index_map)
        starts = at if indexed else jnp.zeros((1,) * (at.ndim - 1) + at.shape[-1:], at.dtype)
        return lax.gather(factor, starts, with_terms, _window(factor, sizes), mode="clip")

    factors = list(map(pick, value.factors))
    if equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:  # what is filled in is not perturbed
        last = np.array([value.shape[axis] - sizes[axis] for axis in numbers.start_index_map], np.int32)
        inside = jnp.all((at >= 0) & (at <= np.broadcast_to(last, at.shape)), axis=-1)
        factors.append(jnp.expand_dims(inside, with_terms.offset_dims))
    result = _picked(value.becomes(base, factors), indices)
    # Rows of an embedding are activations from here on. Whole matrices, such as experts, are still weights.
    return [result if len(long_axes(sizes)) > 1 else Factored(result.built().base, varies=True)]


def _picked(value: Factored, *indices: Factored) -> Factored:
    return dataclasses.replace(value, varies=any(part.varies for part in (value, *indices)))


def _multiply(equation: Any, left: Factored, right: Factored) -> Outputs:
    """Also `div`."""
    divides = equation.primitive.name == "div"
    value, by = (left, right) if divides or right.is_shared else (right, left)
    if not by.is_shared or equation.outvars[0].aval.shape != value.shape or (by.size > 1 and not value.factors):
        return None
    scale = jnp.reshape(trees.widen(by.base), (*(by.shape or [1] * len(value.shape)), 1))
    factors = [*value.factors, 1 / scale if divides else scale] if value.factors else []
    return [value.becomes(bind(equation, left.base, right.base)[0], factors)]


def _add(equation: Any, left: Factored, right: Factored) -> Outputs:
    """Also `sub`."""
    shape = equation.outvars[0].aval.shape
    if not all(value.is_shared or (value.factors and value.shape == shape) for value in (left, right)):
        return None
    second = _negated(right.factors) if equation.primitive.name == "sub" else right.factors
    return [_sum(bind(equation, left.base, right.base)[0], (left, right), [left.factors, second])]


def _negated(factors: Sequence[Array]) -> list[Array]:
    return [-factor if place == 0 else factor for place, factor in enumerate(factors)]


def _concatenate(equation: Any, *values: Factored) -> Outputs:
    """Also `stack`. Each part's factors are padded with zeros, and the parts are added."""
    if not all(value.is_shared or value.factors for value in values):
        return None
    axis, stacks = equation.params.get("dimension", equation.params.get("axis")), equation.primitive.name == "stack"
    ends = np.cumsum([0, *(1 if stacks else value.shape[axis] for value in values)]).tolist()

    def placed(factors: Sequence[Array], start: int, end: int) -> list[Array]:
        factors = [jnp.expand_dims(factor, axis) if stacks else factor for factor in factors]
        if factors and not any(axis in spanned(factor) for factor in factors):
            factors.append(
                jnp.ones([end - start if a == axis else 1 for a in range(factors[0].ndim)], factors[0].dtype)
            )
            return [*factors[:-1], padded(factors[-1], start, end)]
        return [padded(factor, start, end) if axis in spanned(factor) else factor for factor in factors]

    def padded(factor: Array, start: int, end: int) -> Array:
        return jnp.pad(factor, [(start, ends[-1] - end) if a == axis else (0, 0) for a in range(factor.ndim)])

    parts = [placed(value.factors, *span) for value, span in zip(values, itertools.pairwise(ends), strict=True)]
    return [_sum(bind(equation, *(value.base for value in values))[0], values, parts)]


def _sum(base: Array, values: Sequence[Factored], parts: Sequence[Sequence[Array]]) -> Factored:
    """`base` plus the outer products of all parts. Factors in the same place are joined along their terms."""
    leaves = frozenset[str]().union(*(value.leaves for value in values))
    blank = Factored(base, (), leaves, any(value.varies for value in values))
    tidy = [blank.becomes(base, part).factors for part in parts if part]

    def joined(place: int) -> Array:
        column = [part[place] if place < len(part) else jnp.ones(part[0].shape[-1:], part[0].dtype) for part in tidy]
        shape = np.broadcast_shapes(*(factor.shape[:-1] for factor in column))
        return jnp.concatenate([jnp.broadcast_to(factor, (*shape, factor.shape[-1])) for factor in column], axis=-1)

    return blank.becomes(base, map(joined, range(max(map(len, tidy)))))


def _resharded(equation: Any, value: Factored) -> Outputs:
    """Factors are small, so every device keeps them whole. They follow only a change of the mesh."""
    whole = equation.params["dst_sharding"].update(spec=PartitionSpec(*[None] * (len(value.shape) + 1)))
    factors = [bind(equation, factor, dst_sharding=whole)[0] for factor in value.factors]
    return [value.becomes(bind(equation, value.base)[0], factors)]


_UNCHANGED = _factorwise(lambda factor, *_, **__: factor)

REARRANGING: dict[str, Rule] = {
    **dict.fromkeys("convert_element_type copy name sharding_constraint stop_gradient".split(), _UNCHANGED),
    "reshard": _resharded,
    "transpose": _factorwise(_transposed),
    "reshape": _factorwise(_reshaped),
    "squeeze": _factorwise(lambda factor, *_, dimensions: lax.squeeze(factor, dimensions)),
    "rev": _factorwise(lambda factor, *_, dimensions: lax.rev(factor, dimensions)),
    "broadcast_in_dim": _factorwise(_broadcast),
    "slice": _factorwise(_sliced),
    "neg": lambda equation, value: [value.becomes(-value.base, _negated(value.factors))],
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "reduce_sum": _summed,
    **dict.fromkeys(("split", "unstack"), _split),
    **dict.fromkeys(("mul", "div"), _multiply),
    **dict.fromkeys(("add", "add_any", "sub"), _add),
    **dict.fromkeys(("concatenate", "stack"), _concatenate),
}
