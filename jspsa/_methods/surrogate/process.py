"""A Gaussian process for one outcome of the measurements.

    warp(y) = bowl + quadratic + smooth + rough + noise,     Var(noise) = σ² + κ² (level - best level)²

Each part has an amplitude, and all share one metric. With κ, bad regions fade by themselves. The warp is linear over
many times the noise, so that it biases no mean, and logarithmic beyond, so that a wall is only a hill.
Derivatives are written out, since those of `jax.jacfwd` take long to compile.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import squares


class Kernel(NamedTuple):
    """Between points whose product is `dot`, and whose squared norms are `left` and `right`."""

    dot: Array
    left: Array
    right: Array

    @classmethod
    def between(cls, u: Array, v: Array) -> "Kernel":
        return cls(u @ v.T, squares(u)[:, None], squares(v)[None])

    def stationary(self, order: int = 0) -> list[Array]:
        """The squared-exponential and Matérn's 5/2 kernels, or a derivative of theirs by the squared distance."""
        distance = jnp.abs(self.left + self.right - 2 * self.dot)
        r = jnp.sqrt(5 * distance)
        factor = 1 + r + r**2 / 3 if order == 0 else -5 / 6 * (1 + r) if order == 1 else 25 / 12
        return [(-0.5) ** order * jnp.exp(-distance / 2), factor * jnp.exp(-r)]

    def signal(self) -> list[Array]:
        return [self.left * self.right + self.dot + 1, (1 + self.dot) ** 2, *self.stationary()]

    def seeded(self, above_left: Array, above_right: Array) -> list[Array]:
        """The noise that one seed gives to both points: an offset, a shape, and a share of the level."""
        return [jnp.ones_like(self.dot), self.stationary()[1], above_left * above_right]

    def slopes(self, sizes: Array) -> tuple[Array, Array]:
        """The signal's derivatives by `dot` and by `left`."""
        stationary = mixed(sizes[2:], self.stationary(1))
        return sizes[0] + 2 * sizes[1] * (1 + self.dot) - 2 * stationary, sizes[0] * self.right + stationary


def mixed(sizes: Array, parts: list[Any]) -> Any:
    return sum(sizes[i] * part for i, part in enumerate(parts))


class Process(NamedTuple):
    """The posterior. Levels are warped, and in units of `scale` above `origin`."""

    metric: Array
    sizes: Array  # the variances of the signal's parts, then σ² and κ², then those of a seed's parts
    knee: Array
    origin: Array
    scale: Array
    points: Array  # of the rows, times the metric
    whitener: Array  # the inverse of the upper Cholesky factor of their covariance
    weights: Array
    levels: Array
    best: Array

    def predict(self, x: Array, among: Array) -> tuple[Array, Array, Array]:
        """The mean and variance at each row of `x`, and its whitened covariance with the rows `among`."""
        kernel = Kernel.between(x @ self.metric, self.points)
        cross, prior = (mixed(self.sizes, k.signal()) for k in (kernel, Kernel(*[kernel.left[:, 0]] * 3)))
        white = cross @ self.whitener * among[None]
        return cross @ self.weights, jnp.maximum(prior - squares(white), jnp.finfo(x.dtype).eps * prior), white

    def tangent(self, x: Array, others: Array) -> Array:
        """The prior covariance of the value and gradient at `x` with `others`, which are times the metric."""
        u = x @ self.metric
        kernel = Kernel.between(u[None], others)
        by_dot, by_left = kernel.slopes(self.sizes)
        slopes = self.metric @ (by_dot * others.T + 2 * by_left * u[:, None])
        return jnp.concatenate([mixed(self.sizes, kernel.signal()), slopes])

    def around(self, x: Array, among: Array) -> tuple[Array, Array, Array, Array]:
        """The mean's gradient and Hessian, the covariance of the value and gradient, and their whitened `tangent`."""
        u, v, w, metric, eye = x @ self.metric, self.points, self.weights, self.metric, jnp.eye(len(x), dtype=x.dtype)
        kernel, apart, (bowl, quadratic, smooth, rough) = Kernel.between(u[None], v), v - u[None], self.sizes[:4]
        hessian = (apart.T * (4 * mixed(self.sizes[2:], kernel.stationary(2)) * w[None])) @ apart
        hessian += (v.T * (2 * quadratic * w)[None]) @ v + 2 * (kernel.slopes(self.sizes)[1][0] @ w) * eye

        cross, norm = self.tangent(x, v), u @ u
        value, evenly = mixed(self.sizes, Kernel(norm, norm, norm).signal()), bowl + 2 * quadratic * (1 + norm)
        both, outer = metric @ u * (evenly + 2 * bowl * norm), (4 * bowl + 2 * quadratic) * jnp.outer(u, u)
        slopes = metric @ ((evenly + smooth + 5 / 3 * rough) * eye + outer) @ metric.T
        prior, white = jnp.block([[value, both[None]], [both[:, None], slopes]]), cross @ self.whitener
        covariance = prior - (white * among[None]) @ white.T + jnp.finfo(x.dtype).eps * prior
        return (cross @ w)[1:], metric @ hessian @ metric.T, covariance, white

    def noise(self, above: Array) -> Array:
        """The variance that is a measurement's own, at a level so far above the best."""
        return self.sizes[4] + self.sizes[5] * above**2

    def unwarp(self, level: Array) -> Array:
        """In the outcome's own units, above `origin`."""
        z = level * self.scale
        return jnp.where(z > 0, self.knee * jnp.sinh(z / self.knee), z)
