"""Matrix products and convolutions with a factored operand: x(W + uvᵀ) = xW + (x·u)vᵀ."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jspsa._batching.jaxprs import bind
from jspsa._core import trees
from jspsa._core.types import Array
from jspsa._core.xla import materialize
from jspsa.estimators._factored.value import FEW_TERMS, Factored, expand, long_axes, product, spanned

_TERM = -1  # the label of the factors' last axis


def multiply(equation: Any, left: Factored, right: Factored) -> Array | None:
    """A `dot_general` or a convolution, of which one operand has factors. None if there is no cheap way."""
    if not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None
    return (_dot if equation.primitive.name == "dot_general" else _convolution)(equation, left, right)


def _shared_plus(change: Array, equation: Any, left: Array, right: Array, **changes: Any) -> Array:
    dtype = equation.outvars[0].aval.dtype
    # Rounded to half precision first, the shared product would swallow a small change in every probe alike.
    wide = {"preferred_element_type": jnp.dtype(jnp.float32)} if dtype.itemsize < 4 else {}
    return (bind(equation, left, right, **wide, **changes)[0] + change).astype(dtype)


def _dot(equation: Any, left: Factored, right: Factored) -> Array:
    side = 0 if left.factors else 1
    weight, x = (left, right.base) if side == 0 else (right, left.base)
    contracted, paired = equation.params["dimension_numbers"]
    # The weight's axes are labelled by their numbers, and those that x has alone by higher ones.
    axes = range(len(weight.shape))
    common = dict(zip((*contracted[1 - side], *paired[1 - side]), (*contracted[side], *paired[side]), strict=True))
    x_labels = [common.get(axis, len(axes) + axis) for axis in range(jnp.ndim(x))]
    free = [[label for label in labels if label not in common.values()] for labels in (axes, x_labels)]
    output = [*paired[side], *free[1], *free[0]]

    inner = [factor for factor in weight.factors if spanned(factor) & set(contracted[side])]
    outer = [factor for factor in weight.factors if not spanned(factor) & set(contracted[side])]
    one = jnp.ones([1] * len(axes) + [weight.factors[0].shape[-1]], weight.factors[0].dtype)
    u, v = product([one, *inner]), product([one, *outer])
    u_labels = [*sorted(spanned(u)), _TERM]
    kept = [label for label in [*output, _TERM] if label in x_labels or label in u_labels]
    projected = _project(x, x_labels, u.squeeze([axis for axis in axes if axis not in u_labels]), u_labels, kept)
    v = v.squeeze(contracted[side])
    v_labels = [*(axis for axis in axes if axis not in contracted[side]), _TERM]
    change = _combine(_aligned(projected, kept, [*output, _TERM]), _aligned(v, v_labels, [*output, _TERM]))
    if side == 1:
        return _shared_plus(change, equation, x, weight.base)
    # With x on the left, `vmap` leaves the probes on the first axis, and so moves no activations between layers.
    swapped = {"dimension_numbers": (contracted[::-1], paired[::-1]), "out_sharding": None}
    if (sharding := equation.params["out_sharding"]) is not None:
        places = dict(zip([*paired[0], *free[0], *free[1]], sharding.spec, strict=False))
        swapped["out_sharding"] = sharding.update(spec=PartitionSpec(*map(places.get, output)))
    total = _shared_plus(change, equation, x, weight.base, **swapped)
    return _aligned(total, output, [*paired[0], *free[0], *free[1]])


def _convolution(equation: Any, image: Factored, kernel: Factored) -> Array | None:
    """Project the channels on u, filter that one channel along each axis in turn, and spread it by v."""
    params, shape = equation.params, equation.outvars[0].aval.shape
    if image.factors or params["batch_group_count"] != 1 or any(len(spanned(f)) != 1 for f in kernel.factors):
        return None
    image_axes, kernel_axes, output_axes = params["dimension_numbers"]
    groups, terms, dtype = params["feature_group_count"], kernel.factors[0].shape[-1], kernel.factors[0].dtype
    along = {min(spanned(factor)): factor.reshape(-1, terms) for factor in kernel.factors}
    v, u, *filters = (along.get(axis, jnp.ones((kernel.shape[axis], terms), dtype)) for axis in kernel_axes)

    # XLA convolves with the channels last. Working in that order too lets its moves between layers cancel.
    x = materialize(jnp.transpose(image.base, (image_axes[0], *image_axes[2:], image_axes[1])))
    lengths = [shape[axis] for axis in (output_axes[0], *output_axes[2:])]
    labels = list(range(x.ndim + 1))  # the batch, space, the group, and the channel within it
    kept = [_TERM, *labels[:-1]]
    signal = _project(x.reshape(*x.shape[:-1], groups, -1), labels, u, [labels[-1], _TERM], kept)
    padding = [(*ends, spacing - 1) for ends, spacing in zip(params["padding"], params["lhs_dilation"], strict=True)]
    signal = lax.pad(signal, jnp.zeros((), signal.dtype), [(0, 0, 0)] * 2 + padding + [(0, 0, 0)])
    for space, taps in enumerate(filters):
        stride, spacing = params["window_strides"][space], params["rhs_dilation"][space]
        signal = materialize(_filtered(signal, taps, 2 + space, lengths[1 + space], stride, spacing))
    v = _aligned(v.reshape(groups, -1, terms), [*labels[-2:], _TERM], [*labels, _TERM])
    change = _combine(_aligned(signal, kept, [*labels, _TERM]), v).reshape(*lengths, -1)

    order = (0, x.ndim - 1, *range(1, x.ndim - 1))
    numbers = lax.ConvDimensionNumbers(order, kernel_axes, order)
    moves = {"dimension_numbers": numbers, "out_sharding": None}
    output = _shared_plus(change, equation, x, kernel.base, **moves)
    return jnp.transpose(output, [order[output_axes.index(axis)] for axis in range(x.ndim)])


def _filtered(signal: Array, taps: Array, axis: int, length: int, stride: int, spacing: int) -> Array:
    """Sums of shifted copies: with taps of its own for each probe, XLA's convolution is many times slower."""

    def term(tap: int) -> Array:
        shifted = lax.slice_in_dim(signal, tap * spacing, tap * spacing + (length - 1) * stride + 1, stride, axis)
        return shifted * jnp.expand_dims(taps[tap], range(1, signal.ndim))

    return functools.reduce(jnp.add, map(term, range(len(taps))))


def _project(x: Array, x_labels: list[int], u: Array, u_labels: list[int], kept: list[int]) -> Array:
    """The product of x and u, summed over the labels that are not kept. `einsum` would transpose x for it."""
    alone = [axis for axis, label in enumerate(x_labels) if label not in (*u_labels, *kept)]
    x, x_labels = jnp.sum(trees.widen(x), alone), [label for axis, label in enumerate(x_labels) if axis not in alone]
    common = [label for label in x_labels if label in u_labels]
    summed, paired = ([label for label in common if (label in kept) == keep] for keep in (False, True))
    numbers: Any = [[list(map(own.index, labels)) for own in (x_labels, u_labels)] for labels in (summed, paired)]
    total = materialize(lax.dot_general(x.astype(u.dtype), u, numbers, "highest"))
    return _aligned(total, [*paired, *(label for label in (*x_labels, *u_labels) if label not in common)], kept)


def _combine(first: Array, second: Array) -> Array:
    """The sum over the last axis of the product of two arrays that broadcast."""
    if first.shape[-1] <= FEW_TERMS:
        return expand([first, second])
    labels = [sorted(long_axes(array.shape)) for array in (first, second)]
    kept = sorted({*labels[0], *labels[1]} - {first.ndim - 1})
    total = jnp.einsum(first.squeeze(), labels[0], second.squeeze(), labels[1], kept, precision="highest")
    return _aligned(total, kept, range(first.ndim - 1))


def _aligned(array: Array, labels: Sequence[int], order: Sequence[int]) -> Array:
    """`array` with its axes in `order`, and a new one for each label that it lacks."""
    moved = jnp.transpose(array, [labels.index(label) for label in order if label in labels])
    return jnp.expand_dims(moved, [axis for axis, label in enumerate(order) if label not in labels])
