"""A Gaussian process for one outcome of the measurements.

    warp(y) = bowl + quadratic + smooth + rough + noise,     Var(noise) = σ² + κ² (level - best level)²

Each part has an amplitude, and all share one metric. With κ, bad regions fade by themselves. The warp is linear over
many times the noise, so that it biases no mean, and logarithmic beyond, so that a wall is only a hill.
Derivatives are written out, since those of `jax.jacfwd` take long to compile.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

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
    """The posterior. Levels are warped, and in units of `scale` above `origin`. Only `used` rows lower its variance."""

    metric: Array
    sizes: Array  # the variances of the signal's parts, then σ² and κ², then those of a seed's parts
    knee: Array
    origin: Array
    scale: Array
    points: Array  # of the rows, times the metric
    used: Array
    factor: Array  # Cholesky's, of the rows' covariance
    weights: Array
    levels: Array
    best: Array

    def prior(self, x: Array, y: Array) -> Array:
        return mixed(self.sizes, Kernel.between(x @ self.metric, y @ self.metric).signal())

    def _whitened(self, cross: Array) -> Array:
        return solve_triangular(self.factor, (cross * self.used[None]).T, lower=True).T * self.used[None]

    def predict(self, x: Array) -> tuple[Array, Array, Array]:
        """The mean and variance at each row of `x`, and its whitened covariance with the measurements."""
        kernel = Kernel.between(x @ self.metric, self.points)
        cross = mixed(self.sizes, kernel.signal())
        white, prior = self._whitened(cross), mixed(self.sizes, Kernel(*[kernel.left[:, 0]] * 3).signal())
        return cross @ self.weights, jnp.maximum(prior - squares(white), rounding(prior)), white

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """The mean's gradient and Hessian at one point."""
        u, v, w = x @ self.metric, self.points, self.weights
        kernel, apart = Kernel.between(u[None], v), v - u[None]
        by_dot, by_left = (slope[0] * w for slope in kernel.slopes(self.sizes))
        bend = 4 * mixed(self.sizes[2:], kernel.stationary(2)) * w[None]
        hessian = (apart.T * bend) @ apart + (v.T * (2 * self.sizes[1] * w)[None]) @ v
        hessian += 2 * by_left.sum() * jnp.eye(len(x), dtype=x.dtype)
        return self.metric @ (by_dot @ v + 2 * by_left.sum() * u), self.metric @ hessian @ self.metric.T

    def tangent(self, x: Array, others: Array, white: Array) -> tuple[Array, Array]:
        """The covariance of the value and gradient at `x`: with themselves, and with `others`, which are `white`."""
        u, n, (bowl, quadratic, smooth, rough) = x @ self.metric, len(self.points), self.sizes[:4]
        v = jnp.concatenate([self.points, others @ self.metric, u[None]])
        kernel = Kernel.between(u[None], v)
        by_dot, by_left = kernel.slopes(self.sizes)
        cross = jnp.concatenate(
            [mixed(self.sizes, kernel.signal()), self.metric @ (by_dot * v.T + 2 * by_left * u[:, None])]
        )
        evenly = (bowl + 2 * quadratic * (1 + u @ u) + smooth + 5 / 3 * rough) * jnp.eye(len(x), dtype=x.dtype)
        slopes = self.metric @ (evenly + (4 * bowl + 2 * quadratic) * jnp.outer(u, u)) @ self.metric.T
        prior, own = jnp.block([[cross[:, -1][None]], [cross[1:, -1:], slopes]]), self._whitened(cross[:, :n])
        return prior + rounding(prior) - own @ own.T, cross[:, n:-1] - own @ white.T

    def noise(self, above: Array) -> Array:
        """The variance that is a measurement's own, at a level so far above the best."""
        return self.sizes[4] + self.sizes[5] * above**2

    def shared(self, x: Array, y: Array, above_x: Array, above_y: Array) -> Array:
        """The covariance of the noise of two measurements with one seed, row by row."""
        u, v = x @ self.metric, y @ self.metric
        return mixed(self.sizes[6:], Kernel(jnp.sum(u * v, 1), squares(u), squares(v)).seeded(above_x, above_y))

    def unwarp(self, level: Array) -> Array:
        """In the outcome's own units, above `origin`."""
        z = level * self.scale
        return jnp.where(z > 0, self.knee * jnp.sinh(z / self.knee), z)


def rounding(variance: Array) -> Array:
    return jnp.finfo(variance.dtype).eps * variance
