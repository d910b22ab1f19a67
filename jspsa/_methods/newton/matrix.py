"""The running average of a matrix, its standard error, and the damping that they call for."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import checks, magnitudes, trees
from jspsa._core.space import check_params
from jspsa._core.types import Array, Gain, Scalar, Tree
from jspsa._core.vectors import ratio

MATRIX_LIMIT = 2048  # parameters; a step decomposes the matrix, in O(p³)


class Average(NamedTuple):
    """The mean of noisy matrices. Each entry has its own count, since a failed measurement may spoil only some."""

    mean: Array
    samples: Array
    variance: Array  # as `magnitudes.store_square` leaves it

    @classmethod
    def empty(cls, params: Tree) -> "Average":
        return cls(*(jnp.zeros((trees.size(params),) * 2, trees.working_dtype(params)) for _ in range(3)))

    def add(self, sample: Array) -> "Average":
        """Take the finite entries of `sample` into a plain mean."""
        share = 1 / (self.samples + 1)
        return self._move(sample - self.mean, share, share)

    def correct(self, surprise: Array, unknowns: float) -> "Average":
        """Take in a sample of the mean's own error, which is Spall's feedback.

        A sample informs on one of `unknowns` directions, and a weight above 1 / `unknowns` would overshoot along it.
        Later samples weigh twice what a plain mean gives them, so that early errors fade as 1/k² and not 1/k.
        """
        return self._move(surprise, 1 / (self.samples / 2 + max(unknowns, 1)), 1 / (self.samples / 2 + 1))

    def _move(self, surprise: Array, weight: Array, share: Array) -> "Average":
        unit = magnitudes.unit((surprise, magnitudes.root(self.variance)))
        old = magnitudes.load_square(self.variance, unit)
        variance = old + share * ((1 - weight) * (surprise / unit) ** 2 - old)
        moved = Average(self.mean + weight * surprise, self.samples + 1, magnitudes.store_square(variance, unit))
        return trees.select(jnp.isfinite(variance), moved, self)

    def error(self) -> Array:
        """The standard error of the mean times a unit vector. An eigenvalue below it is not to be believed."""
        unit = magnitudes.unit(magnitudes.root(self.variance))
        variance = magnitudes.load_square(self.variance, unit)
        return unit * jnp.sqrt(jnp.sum(ratio(variance, self.samples)) / len(self.mean))


def check_size(name: str, params: Tree, limit: int = MATRIX_LIMIT) -> None:
    check_params(params)
    if (p := trees.size(params)) > limit:
        raise ValueError(
            f"`{name}` would keep and decompose a matrix of {p:,} x {p:,}, and its limit is {limit:,} parameters. "
            "Use a first-order method, such as `spsa` or `robbins_monro`."
        )


def check_max_step(max_step: Gain | None) -> None:
    if max_step is not None and not callable(max_step):
        checks.positive("max_step", max_step)


def radius(max_step: Gain | None, c: Scalar, p: int, count: Array) -> Scalar:
    """The longest step allowed. By default it starts as far out as the probes, and soon grows out of the way."""
    if max_step is None:
        return c * math.sqrt(p) * (count + 1.0) ** 2
    return max_step(count) if callable(max_step) else max_step


@jax.jit  # a study on a CPU knows it by its name
def absolute_eigensystem(matrix: Array) -> tuple[Array, Array]:
    """The sizes of a symmetric matrix's eigenvalues, in any order, and a column of vectors for each."""
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.abs(values), vectors


def times(matrix: Array, other: Array) -> Array:
    # One sample makes a row or a column, and a study would run those as many tiny matrix products.
    if matrix.ndim == other.ndim == 2 and len(other) == 1:
        return matrix * other
    if matrix.ndim == 2 and len(matrix) == 1:
        return times(matrix[0], other)[None]
    return jnp.matmul(matrix, other, precision="highest")
