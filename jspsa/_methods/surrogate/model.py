"""The processes of the loss and its constraints, and the best point that they support."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.surrogate.chart import Frame
from jspsa._methods.surrogate.fitting import Sites
from jspsa._methods.surrogate.process import Kernel, Process

MARGIN = 2.0  # standard errors by which the answer keeps a constraint
PENALTY = 1e3  # for a violation, where the loss and the constraint are in units of their spreads
_STEPS, _DAMPINGS = 12, 8  # of a descent, and of each of its steps


class Valley(NamedTuple):
    """The outcomes around a point, and the axes of their Lagrangian among the directions that nothing holds."""

    slopes: Array
    covariances: Array  # of each one's value and slope
    white: Array  # their whitened covariance with the rows
    prices: Array  # 1 for the loss, then the multipliers
    curvatures: Array  # made positive
    axes: Array

    def step(self, levels: Array, damping: Array | float) -> tuple[Array, Array]:
        """That of sequential quadratic programming, and the prices that its dual gives."""
        slopes, m = self.slopes @ self.axes, len(levels) - 1
        softness = ratio(1, self.curvatures + damping * jnp.sqrt(squares(self.prices @ slopes) + squares(slopes[0])))
        gram = (slopes * softness[None]) @ slopes.T

        def ascend(turn: Array, prices: Array) -> Array:
            i = 1 + turn % m
            return prices.at[i].set(jnp.clip(prices[i] + ratio(levels[i] - gram[i] @ prices, gram[i, i]), 0, PENALTY))

        prices = lax.fori_loop(0, 20 * (m - 1) + 1, ascend, self.prices) if m else self.prices
        return -self.axes @ (softness * (prices @ slopes)), prices

    def sensitivity(self) -> tuple[Array, Array]:
        """At a minimizer: how an error in the slope moves it, and its covariance."""
        covariance = jnp.tensordot(self.prices**2, self.covariances[:, 1:, 1:], 1)
        # No error moves it further than the model reaches, however flat that is.
        errors = jnp.abs(jnp.sum(self.axes * (covariance @ self.axes), 0))
        by_slope = (self.axes * ratio(1, jnp.sqrt(self.curvatures**2 + 4 * errors))[None]) @ self.axes.T
        if len(self.prices) == 1:
            return by_slope, by_slope @ covariance @ by_slope
        active = self.slopes[1:] * (self.prices[1:, None] > 0)
        by_level = by_slope @ active.T @ jnp.linalg.pinv(active @ by_slope @ active.T, hermitian=True)
        by_slope -= by_level @ active @ by_slope
        margins = by_level * jnp.sqrt((1 + MARGIN**2) * jnp.abs(self.covariances[1:, 0, 0]))[None]
        return by_slope, by_slope @ covariance @ by_slope + margins @ margins.T


class Model(NamedTuple):
    processes: Process  # stacked
    rows: Sites
    walls: Array  # the rows that failed because of where they lie
    daring: Array  # the most `risk` that the answer may have
    frame: Frame

    @property
    def loss(self) -> Process:
        return jax.tree.map(lambda leaf: leaf[0], self.processes)

    @property
    def reach(self) -> Array:
        """How far what is known of a point carries, along each parameter."""
        return lax.rsqrt(jnp.maximum(jnp.max(squares(self.processes.metric), 0), 1))

    def each(self, function: Callable, *arguments: Array) -> Any:
        return jax.vmap(lambda process: function(process, *arguments))(self.processes)

    def risk(self, x: Array) -> Array:
        """The squared distance from each row of `x` to the nearest success, over that to the nearest wall."""
        distances, among = _distances(x, self.rows.points), jnp.stack([self.rows.done, self.walls])
        nearest = jnp.min(jnp.where(among[:, None], distances[None], jnp.inf), 2)
        return jnp.fmin(nearest[0] / nearest[1], 1e3 * (nearest[1] < jnp.inf))

    def cautious(self, x: Array) -> Array:
        """Each outcome's mean at the rows of `x`. The loss's is raised where it is less sure than one measurement."""
        (means, variances, _), loss = self.each(Process.predict, x, self.rows.done), self.loss
        errors = jnp.sqrt(variances)
        doubt = jnp.maximum(errors[0] - jnp.sqrt(loss.noise(jnp.maximum(means[0] - loss.best, 0))), 0)
        return jnp.concatenate([means[:1] + doubt[None], means[1:] + MARGIN * errors[1:]])

    def shape(self, x: Array, levels: Array, movable: Array, doubt: Array) -> Valley:
        """A bound holds a parameter whose slope against it is more than `doubt` errors."""
        frame, (slopes, hessians, covariances, white) = self.frame, self.each(Process.around, x, self.rows.done)

        def priced(shape: Valley) -> Valley:
            slope, variance = shape.prices @ slopes, shape.prices**2 @ jnp.diagonal(covariances, 0, 1, 2)[:, 1:]
            slope = jnp.sign(slope) * jnp.maximum(jnp.abs(slope) - doubt * jnp.sqrt(jnp.abs(variance)), 0)
            held = (x <= frame.lower + 1e-6) & (slope > 0) | (x >= frame.upper - 1e-6) & (slope < 0)
            free = jnp.diag(jnp.where(movable & ~held, self.reach, 0))
            if frame.is_projected:
                ahead, whole = x - 1e-3 * ratio(slope, jnp.max(jnp.abs(slope))), frame.grid
                free = (jax.jacfwd(frame.admit)(ahead) + (0 if whole is None else jnp.diag(whole > 0))) @ free
            hessian = free.T @ jnp.tensordot(shape.prices, hessians, 1) @ free
            axes, curvatures = lax.linalg.eigh(hessian, symmetrize_input=False)
            shape = shape._replace(curvatures=jnp.abs(curvatures), axes=free @ axes)
            return shape._replace(prices=shape.step(levels, 1e-3)[1]) if len(levels) > 1 else shape

        first = Valley(slopes, covariances, white, jnp.zeros_like(levels).at[0].set(1), x, hessians[0])
        return priced(first) if len(levels) == 1 else lax.fori_loop(0, 3, lambda _, shape: priced(shape), first)

    def descend(self, start: Array) -> tuple[Array, Valley, Array]:
        """The best point near the best row, the shape there, and whether `start` is out of the question.

        It takes Newton's steps of many dampings, and steps of single whole numbers. Its last turn only looks.
        """
        frame, means, dampings = self.frame, self.processes.levels, jnp.logspace(-4, 1.5, _DAMPINGS, dtype=start.dtype)
        ranks = jnp.where(self.rows.done, means[0] + PENALTY * jnp.sum(jnp.maximum(means[1:], 0), 0), jnp.inf)
        rivals = jnp.stack([start, self.rows.points[jnp.argmin(ranks)]])

        def improve(turn: Array, idle: Array, x: Array, levels: Array, merit: Array, *_: object) -> tuple:
            movable, is_last = frame.lower < frame.upper, (idle >= 2) | (turn >= _STEPS)
            if frame.grid is not None:  # every second step settles the other parameters around the whole numbers
                movable &= (frame.grid == 0) | (turn % 2 == 0) | is_last
            shape = self.shape(x, levels, movable, MARGIN * is_last)
            steps = jax.vmap(lambda levels, damping: shape.step(levels, damping)[0], (1, 0))
            moves = steps(jnp.tile(levels[:, None], _DAMPINGS), dampings)
            if len(levels) > 1:  # constraints curve, so aim again by what the first steps met
                again = lambda _, moves: steps(self.cautious(x[None] + moves) - shape.slopes @ moves.T, dampings)
                moves = lax.fori_loop(0, 2, again, moves)
            singles = [] if frame.grid is None else [jnp.diag(frame.grid), -jnp.diag(frame.grid)]
            moves = jnp.concatenate([0 * x[None], moves, moves[:1] / 2, moves[:1] / 4, *singles])
            moved = jnp.clip(x[None] + jnp.where(moves == moves, moves, 0), -1, 1)
            tried = jax.vmap(frame.admit)(jnp.concatenate([jnp.where(is_last, x[None], moved), rivals]))
            levels = self.cautious(tried)
            violations = jnp.sum(jnp.maximum(levels[1:], 0), 0) + jnp.maximum(self.risk(tried) - self.daring, 0)
            merits = jnp.fmin(levels[0] + PENALTY * violations, jnp.inf)
            i = jnp.where(is_last, 0, jnp.argmin(merits))
            idle = (idle + 1) * (merits[i] >= merit - 1e-3 * jnp.sqrt(jnp.abs(shape.covariances[0, 0, 0])))
            return turn + 1, idle, tried[i], levels[:, i], merits[i], shape, violations[-2] > 0, is_last

        (k, n), p, zeros = means.shape, len(start), lambda *shape: jnp.zeros(shape, start.dtype)
        blank = Valley(zeros(k, p), zeros(k, p + 1, p + 1), zeros(k, p + 1, n), zeros(k), zeros(p), zeros(p, p))
        first = (0, 0, zeros(p), zeros(k), zeros() + jnp.inf, blank, False, jnp.bool_(False))
        last: tuple = lax.while_loop(lambda carry: ~carry[-1], lambda carry: improve(*carry), first)
        return last[2], last[5], last[6]


def _distances(x: Array, y: Array) -> Array:
    dot, left, right = Kernel.between(x, y)
    return jnp.abs(left + right - 2 * dot)


def walls_among(rows: Sites) -> Array:
    """The failures whose nearest neighbour failed too, if those are more than chance explains."""
    failed, tried, n = rows.failed, rows.done | rows.failed, len(rows.done)
    others = tried[None] & ~jnp.eye(n, dtype=bool)
    walls = failed & failed[jnp.argmin(jnp.where(others, _distances(rows.points, rows.points), jnp.inf), 1)]
    count, failures, total = jnp.stack([walls, failed, tried]).sum(1, dtype=rows.points.dtype)
    rate = (failures - 1) / jnp.maximum(total - 1, 1)
    return walls & (count - failures * rate > 2 * jnp.sqrt(2 * failures * rate * (1 - rate) ** 2))
