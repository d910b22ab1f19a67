"""Sums, products and extremes as elementwise operations on slices, which XLA fuses and vectorizes across replicates.

Its own CPU reductions either take one element at a time, or hand the work to cores that are busy with other tiles.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax

from jspsa._core.types import Array
from jspsa._core.xla import materialize

_COMBINE = {"reduce_sum": lax.add, "reduce_prod": lax.mul, "reduce_max": lax.max, "reduce_min": lax.min}
_DTYPES = (jnp.float32, jnp.float64)
_WAYS = 8  # with more, XLA stops fusing the operand's own arithmetic in


def folded(equation: Any) -> Callable[[Array], Array] | None:
    """A function that computes what `equation` does, if it reduces counts, or single or double precision."""
    if equation.primitive.name not in _COMBINE:
        return None
    operand, axes = equation.invars[0].aval, equation.params["axes"]
    if operand.dtype not in (*_DTYPES, jnp.int32) or operand.size == 0:
        return None
    fold = functools.partial(_fold, _COMBINE[equation.primitive.name])
    # A reduction ends a kernel. Left open, all but the shortest would be computed again in each kernel that reads it.
    finish = materialize if operand.size > max(2, equation.outvars[0].aval.size) else jnp.asarray
    return lambda x: finish(functools.reduce(fold, sorted(axes, reverse=True), x))


def multiplied_out(equation: Any, batched: Sequence[bool]) -> Callable[[Array, Array], Array] | None:
    """A `dot_general` as a sum of products, if it multiplies each replicate's own matrix or vector by a vector.

    Those make no large matrix product together, and XLA would run them as many tiny ones.
    """
    if equation.primitive.name != "dot_general":
        return None
    operands, result = [atom.aval for atom in equation.invars], equation.outvars[0].aval
    contracted, paired = equation.params["dimension_numbers"]
    shared = [(*paired[side], *contracted[side]) for side in (0, 1)]
    full = next((side for side in (0, 1) if batched[side] and operands[1 - side].ndim == len(shared[0])), None)
    if full is None or result.dtype not in _DTYPES or any(operand.dtype != result.dtype for operand in operands):
        return None
    order = (*paired[full], *(a for a in range(operands[full].ndim) if a not in shared[full]), *contracted[full])
    summed = range(result.ndim, len(order))

    def product(*pair: Array) -> Array:
        matrix, vector = lax.transpose(pair[full], order), lax.transpose(pair[1 - full], shared[1 - full])
        vector = lax.broadcast_in_dim(vector, matrix.shape, (*range(len(paired[0])), *summed))
        return jnp.sum(matrix * vector, tuple(summed))

    return product


def _fold(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    length = x.shape[axis]
    if length <= _WAYS:
        return functools.reduce(combine, [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(length)])
    part = length // _WAYS
    parts = [lax.slice_in_dim(x, i * part, (i + 1) * part, axis=axis) for i in range(_WAYS)]
    total = _fold(combine, materialize(functools.reduce(combine, parts)), axis)
    if length % _WAYS == 0:
        return total
    return combine(total, _fold(combine, lax.slice_in_dim(x, _WAYS * part, length, axis=axis), axis))
