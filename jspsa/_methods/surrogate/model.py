"""The processes of the loss and its constraints, and the best point that they support."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.surrogate.fitting import Rows
from jspsa._methods.surrogate.process import Process

MARGIN = 2.0  # standard errors by which the answer keeps a constraint
_PENALTY = 1e3  # for a violation, where the loss and the constraint are in units of their spreads
_RISK = 0.25  # the answer is at least twice as far from where measurements fail as from one that did not
_STEPS, _DAMPINGS = 12, 8  # of a descent, and of each of its steps


class Frame(NamedTuple):
    """Where points may lie. They are measured from the centre, in spans."""

    lower: Array
    upper: Array
    grid: Array | None  # the distance between a parameter's whole numbers, or zero
    admit: Callable[[Array], Array]
    is_projected: bool


class Shape(NamedTuple):
    """The Lagrangian around a point. Its curvature is made positive."""

    slopes: Array  # of each outcome
    prices: Array  # 1 for the loss, then the multipliers
    free: Array  # a matrix whose range is the directions that nothing holds
    curvatures: Array
    axes: Array


class Model(NamedTuple):
    processes: Process  # stacked
    rows: Rows
    walls: Array  # the rows that failed because of where they lie
    frame: Frame

    @property
    def loss(self) -> Process:
        return jax.tree.map(lambda leaf: leaf[0], self.processes)

    @property
    def reach(self) -> Array:
        """How far what is known of a point carries, along each parameter."""
        return lax.rsqrt(jnp.maximum(jnp.max(squares(self.processes.metric), 0), 1))

    def risk(self, x: Array) -> Array:
        """The squared distance from each row of `x` to the nearest success, over that to the nearest wall."""
        distances, among = _distances(x, self.rows.points), jnp.stack([self.rows.done, self.walls])
        nearest = jnp.min(jnp.where(among[:, None], distances[None], jnp.inf), 2)
        return jnp.fmin(nearest[0] / nearest[1], 1e3 * (nearest[1] < jnp.inf))

    def cautious(self, x: Array) -> Array:
        """Each outcome's mean at the rows of `x`. The loss's is raised where it is less sure than one measurement."""
        means, variances, _ = jax.vmap(Process.predict, (0, None))(self.processes, x)
        errors, loss = jnp.sqrt(variances), self.loss
        doubt = jnp.maximum(errors[0] - jnp.sqrt(loss.noise(jnp.maximum(means[0] - loss.best, 0))), 0)
        return jnp.concatenate([means[:1] + doubt[None], means[1:] + MARGIN * errors[1:]])

    def shape(self, x: Array, levels: Array, movable: Array, doubt: Array) -> Shape:
        """A bound holds a parameter whose slope against it is more than its `doubt`."""
        frame = self.frame
        slopes, hessians = jax.vmap(Process.derivatives, (0, None))(self.processes, x)

        def priced(shape: Shape) -> Shape:
            slope = shape.prices @ slopes
            slope = jnp.sign(slope) * jnp.maximum(jnp.abs(slope) - doubt, 0)
            ahead = x - 1e-3 * ratio(slope, jnp.max(jnp.abs(slope)))
            held = (x <= frame.lower + 1e-6) & (slope > 0) | (x >= frame.upper - 1e-6) & (slope < 0)
            free = jnp.diag(jnp.where(movable & ~held, self.reach, 0))
            if frame.is_projected:
                whole = 0 if frame.grid is None else jnp.diag(frame.grid > 0)
                free = (jax.jacfwd(frame.admit)(ahead) + whole) @ free
            curvatures, axes = jnp.linalg.eigh(
                free.T @ jnp.tensordot(shape.prices, hessians, 1) @ free, symmetrize_input=False
            )
            shape = Shape(slopes, shape.prices, free, jnp.abs(curvatures), free @ axes)
            return shape._replace(prices=_step(shape, levels, 1e-3)[1]) if len(levels) > 1 else shape

        eye = jnp.eye(len(x), dtype=x.dtype)
        first = Shape(slopes, jnp.zeros_like(levels).at[0].set(1), eye, x, eye)
        return priced(first) if len(levels) == 1 else lax.fori_loop(0, 3, lambda _, shape: priced(shape), first)

    def descend(self, start: Array) -> tuple[Array, Array, Array]:
        """The best point near the best row, its `cautious` levels, and whether `start` is out of the question.

        It takes Newton's steps of many dampings, and steps of single whole numbers.
        """
        frame, rows = self.frame, self.rows
        dampings = 10 ** jnp.linspace(-4, 1.5, _DAMPINGS, dtype=start.dtype)

        means = self.processes.levels
        ranks = jnp.where(rows.done, means[0] + _PENALTY * jnp.sum(jnp.maximum(means[1:], 0), 0), jnp.inf)
        rivals = jnp.stack([start, rows.points[jnp.argmin(ranks)]])

        def improve(carry: tuple) -> tuple:
            turn, idle, x, levels, merit, _ = carry
            movable = frame.lower < frame.upper
            if frame.grid is not None:  # every second step settles the other parameters around the whole numbers
                movable &= (frame.grid == 0) | (turn % 2 == 0)
            shape = self.shape(x, levels, movable, jnp.zeros_like(x))
            steps = jax.vmap(lambda levels, damping: _step(shape, levels, damping)[0], (1, 0))
            moves = steps(jnp.tile(levels[:, None], _DAMPINGS), dampings)
            if len(levels) > 1:  # constraints curve, so aim again by what the first steps met
                again = lambda _, moves: steps(self.cautious(x[None] + moves) - shape.slopes @ moves.T, dampings)
                moves = lax.fori_loop(0, 2, again, moves)
            moves = jnp.concatenate([0 * x[None], moves, moves[:1] / 2, moves[:1] / 4])
            if frame.grid is not None:
                moves = jnp.concatenate([moves, jnp.diag(frame.grid), -jnp.diag(frame.grid)])
            tried = jax.vmap(frame.admit)(
                jnp.concatenate([jnp.clip(x[None] + jnp.where(moves == moves, moves, 0), -1, 1), rivals])
            )
            levels = self.cautious(tried)
            violations = jnp.sum(jnp.maximum(levels[1:], 0), 0) + jnp.maximum(self.risk(tried) - _RISK, 0)
            merits = jnp.fmin(levels[0] + _PENALTY * violations, jnp.inf)
            i = jnp.argmin(merits)
            return turn + 1, (idle + 1) * (merits[i] >= merit), tried[i], levels[:, i], merits[i], violations[-2] > 0

        first = (0, 0, jnp.zeros_like(start), jnp.zeros_like(means[:, 0]), jnp.full((), jnp.inf, start.dtype), False)
        last: tuple = lax.while_loop(lambda c: (c[0] < _STEPS) & (c[1] < 2), improve, first)
        return last[2], last[3], last[5]

    def sensitivity(self, x: Array, levels: Array, covariances: Array) -> tuple[Shape, Array, Array]:
        """The shape at the minimizer `x`, the inverse curvature along what is free there, and its own covariance."""
        variances = jnp.abs(jnp.diagonal(covariances, axis1=1, axis2=2))
        shape = self.shape(x, levels, self.frame.lower < self.frame.upper, MARGIN * jnp.sqrt(variances[0, 1:]))
        covariance = jnp.tensordot(shape.prices**2, covariances[:, 1:, 1:], 1)
        # No error moves it further than the model reaches, however flat that is.
        errors = jnp.sqrt(jnp.abs(jnp.sum(shape.axes * (covariance @ shape.axes), 0)))
        by_slope = (shape.axes * ratio(1, jnp.hypot(shape.curvatures, 2 * errors))[None]) @ shape.axes.T
        if len(levels) == 1:
            return shape, by_slope, by_slope @ covariance @ by_slope
        active = shape.slopes[1:] * (shape.prices[1:, None] > 0)
        by_level = by_slope @ active.T @ jnp.linalg.pinv(active @ by_slope @ active.T, hermitian=True)
        by_slope -= by_level @ active @ by_slope
        margins = by_level * jnp.sqrt((1 + MARGIN**2) * variances[1:, 0])[None]
        return shape, by_slope, by_slope @ covariance @ by_slope + margins @ margins.T


def _step(shape: Shape, levels: Array, damping: Array | float) -> tuple[Array, Array]:
    """The step of sequential quadratic programming, and the prices that its dual gives."""
    slopes = shape.slopes @ shape.axes
    softness = ratio(1, shape.curvatures + damping * jnp.sqrt(squares(shape.prices @ slopes) + squares(slopes[0])))
    gram, m = (slopes * softness[None]) @ slopes.T, len(levels) - 1

    def ascend(turn: Array, prices: Array) -> Array:
        i = 1 + turn % m
        return prices.at[i].set(jnp.clip(prices[i] + ratio(levels[i] - gram[i] @ prices, gram[i, i]), 0, _PENALTY))

    prices = lax.fori_loop(0, 20 * (m - 1) + 1, ascend, shape.prices) if m else shape.prices
    return -shape.axes @ (softness * (prices @ slopes)), prices


def _distances(x: Array, y: Array) -> Array:
    return jnp.abs(squares(x)[:, None] + squares(y)[None] - 2 * x @ y.T)


def walls_among(rows: Rows) -> Array:
    """The failures whose nearest neighbour failed too, if those are more than chance explains."""
    failed, tried, n = rows.failed, rows.done | rows.failed, len(rows.done)
    others = tried[None] & ~jnp.eye(n, dtype=bool)
    walls = failed & failed[jnp.argmin(jnp.where(others, _distances(rows.points, rows.points), jnp.inf), 1)]
    count, failures, total = jnp.stack([walls, failed, tried]).astype(rows.points.dtype) @ jnp.ones(
        n, rows.points.dtype
    )
    rate = (failures - 1) / jnp.maximum(total - 1, 1)
    return walls & (count - failures * rate > 2 * jnp.sqrt(2 * failures * rate * (1 - rate) ** 2))
