"""Many small symmetric matrices decomposed at once, by one-sided Jacobi rotations (Hestenes, 1958).

LAPACK takes them one at a time, and at this size spends that time on its own set-up.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax

from jspsa._core.types import Array
from jspsa._core.xla import materialize

LARGEST = 10
_MOST_SWEEPS = 20  # six are usual


def eigensystems(matrices: Array) -> list[Array]:
    """The sizes of the eigenvalues, in no order, and the eigenvectors of |A|. The matrices lie along the last axis.

    Pairs of columns are turned until all are orthogonal. Their lengths are then the sizes, and the same turns have made
    the vectors of an identity matrix that is kept below them.
    """
    n, dtype, eps = len(matrices), matrices.dtype, jnp.finfo(matrices.dtype).eps
    unit = jnp.maximum(jnp.max(jnp.abs(matrices), (0, 1), keepdims=True), jnp.finfo(dtype).tiny)
    columns = jnp.concatenate(
        [matrices / unit, jnp.broadcast_to(jnp.eye(n, dtype=dtype)[..., None], matrices.shape)], 1
    )
    columns = jnp.pad(columns, ((n % 2, 0), (0, 0), (0, 0)))  # a bye, which keeps its place
    half = len(columns) // 2

    def dot(first: Array, second: Array) -> Array:
        return materialize(functools.reduce(jnp.add, (first[:, row] * second[:, row] for row in range(n))))

    def rotate(left: Array, right: Array, quiet: Array, count: Array) -> tuple[Array, Array, Array, Array]:
        a, b, ab = dot(left, left), dot(right, right), dot(left, right)
        gap, turns = (b - a) / 2, jnp.abs(ab) > eps * eps
        tan = materialize(jnp.where(turns, ab / (gap + jnp.copysign(jnp.sqrt(gap * gap + ab * ab), gap)), 0))
        cos, tan = materialize(1 / jnp.sqrt(1 + tan * tan))[:, None], tan[:, None]
        left, right = cos * (left - tan * right), cos * (right + tan * left)
        if half > 1:  # as in a round-robin tournament
            left, right = jnp.concatenate([left[:1], right[:1], left[1:-1]]), jnp.concatenate([right[1:], left[-1:]])
        quiet = jnp.where(turns & (ab * ab > eps * a * b), 0, quiet + 1)
        return materialize(left), materialize(right), quiet, count + 1

    # A sweep over all pairs squares the cosines, so one that met none above √eps is the last.
    sweep = 2 * half - 1
    going = lambda carry: (jnp.min(carry[2]) < sweep) & (carry[3] < _MOST_SWEEPS * sweep)
    start: Any = columns[:half], columns[half:], jnp.zeros((half, matrices.shape[-1]), dtype), 0
    left, right, *_ = lax.while_loop(going, lambda carry: rotate(*rotate(*carry)), start)  # one alone would be copied
    columns = jnp.concatenate([left, right])[n % 2 :]
    return [unit[0] * jnp.sqrt(dot(columns, columns)), jnp.swapaxes(columns[:, n:], 0, 1)]
