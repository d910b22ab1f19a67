"""Where to measure next: the points that most lower the expected regret, tr(H⁻¹ Cov ∇f) / 2 at the model's minimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.keys import Seed, normal_quantile
from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.surrogate.chart import Frame
from jspsa._methods.surrogate.model import MARGIN, PENALTY, Model, Valley
from jspsa._methods.surrogate.process import Kernel, Process, mixed

SLICE = 17  # points along each parameter
_CANDIDATES = 512
_SHORTEST, _LONGEST = 0.003, 1.5  # of their moves from the minimum, in the model's reach
_NEAREST = 0.03  # the least share of the box over which points are scattered
_DISTRUST = 0.3  # the share of a level's height that a point which checks the model takes for noise
_HOPE = 3.0  # errors below its mean, at which another valley is judged


class Candidates(NamedTuple):
    """Points anywhere, moves of many sizes from the minimum, the slices through it, the start, and the minimum."""

    points: Array
    means: Array  # of each outcome
    variances: Array
    white: Array
    crosses: Array  # the covariances with the value and slope at the minimum


def _random(seed: Seed, rows: int, columns: int) -> tuple[Array, Array]:
    """Uniform and normal draws, the one a function of the other."""
    bits = seed.bits(lax.iota(jnp.uint32, rows * columns)).reshape(rows, columns)
    return ((bits >> 9).astype(float) + 0.5) / 2**23, normal_quantile(bits).astype(float)


def _box(frame: Frame, x: Array | float, reach: Array | float) -> tuple[Array, Array]:
    """The bounds, or where those do not set the span, the reach around `x`."""
    room = jnp.where(frame.is_open, reach / 2, jnp.inf)
    return jnp.maximum(frame.lower, x - room), jnp.minimum(frame.upper, x + room)


def _shortened(frame: Frame, moves: Array, reach: Array | float) -> Array:
    """Where no bounds vouch for a region, moves stay in a ball. A box's corners lie far out in many dimensions."""
    length = jnp.sqrt(squares(moves * (frame.is_open / reach)[None]))
    return moves / jnp.where(frame.is_open[None], jnp.maximum(length, 1)[:, None], 1)


def scatter(frame: Frame, seed: Seed, turns: Array) -> Array:
    """Points for when there is no model. Half lie nearer to the start, which tells noise from a rough loss."""
    (low, high), (uniform, _) = _box(frame, 0, 1), _random(seed, len(turns), len(frame.lower) + 1)
    nearer = jnp.where(turns[:, None] % 2 == 0, _NEAREST ** uniform[:, :1], 1)
    return nearer * _shortened(frame, low[None] + uniform[:, 1:] * (high - low)[None], 0.5)


def candidates(model: Model, start: Array, x: Array, shape: Valley, seed: Seed, size: int) -> Candidates:
    frame, p, kind = model.frame, len(x), jnp.arange(max(_CANDIDATES, 4 * size))[:, None] % 4
    (uniform, normal), (low, high) = _random(seed, len(kind), p + 1), _box(frame, x, model.reach)
    # Some moves follow the valley, and the others do not trust it.
    widths, normal = ratio(1, shape.curvatures + 1e-3 * jnp.max(shape.curvatures), 1), normal[:, 1:]
    along = (normal * jnp.sqrt(p * widths / widths.sum())[None]) @ shape.axes.T
    lengths = _LONGEST * (_SHORTEST / _LONGEST) ** uniform[:, :1] ** 2
    moves = lengths * jnp.where(kind == 1, along, normal * model.reach[None])
    moves += 0 if frame.grid is None else frame.grid[None] * jnp.roll(normal, 1, 0) / 2
    moves = jnp.where(kind == 0, (low - x)[None] + uniform[:, 1:] * (high - low)[None], moves)
    moves = _shortened(frame, jnp.fmin(jnp.fmax(moves, -1), 1), model.reach)
    shares = jnp.linspace(-1, 1, SLICE, dtype=x.dtype)[None]
    shifts = jnp.where(shares < 0, (low - x)[:, None], (high - x)[:, None]) * shares**2
    slices = (shifts[:, :, None] * jnp.eye(p, dtype=x.dtype)[:, None]).reshape(-1, p)
    points = jax.vmap(frame.admit)(jnp.vstack([x[None] + moves, x[None] + slices, start, x]))
    means, variances, white = model.each(Process.predict, points, model.rows.done | model.rows.out)
    crosses = model.each(lambda process: process.tangent(x, points @ process.metric))
    return Candidates(points, means, variances, white, crosses - shape.white @ white.mT)


def choose(model: Model, tried: Candidates, shape: Valley, by_slope: Array, turns: Array, until: Array) -> Array:
    """Points in the order of their worth, each followed by the number of its seed.

    What a measurement tells does not depend on its value, so each choice lowers the covariances for the next, as do
    the rows that are out. Before the turn `until`, every second point goes where the loss may be lowest. A seed is
    left once a point is worth less than the average of those that share it.
    """
    processes, (points, means, variances, white, crosses) = model.processes, tried
    above = jnp.sqrt(jnp.maximum(means - processes.best[:, None], 0) ** 2 + variances)
    noises, risks = jax.vmap(Process.noise)(processes, above), model.risk(points)
    is_paired, chance = model.rows.seeds is not None, 1 / (1 + risks**2)
    sizes, placed = processes.sizes.T[:, :, None], points[None] @ processes.metric
    seeded = mixed(sizes[6:], [1, 1, above**2]) if is_paired else 0
    # Points at one distance fit a quadratic whatever the loss, so every fourth does not trust the model so far.
    exploring, distrust = (turns % 2 == 1) & (turns < until), _DISTRUST * (turns % 4 == 2).astype(means.dtype)
    # A constraint's error costs its price times the margin.
    by_level = ratio(MARGIN * shape.prices, jnp.sqrt(shape.covariances[:, 0, 0])).at[0].set(0)

    def pick(carry: tuple, turn: Array) -> tuple[tuple, Array]:
        told, told_of_seed, known, left, taken, (number, shared, earned) = carry
        both = told + told_of_seed if is_paired else told
        own = jnp.maximum(variances + seeded - jnp.sum(both**2, 1), 0) if is_paired else left
        total = own + noises + 1e3 * jnp.finfo(points.dtype).eps * variances
        cross = crosses - known.mT @ both
        worth = shape.prices[:, None] ** 2 * jnp.sum(cross[:, 1:] * (by_slope @ cross[:, 1:]), 1)
        worth += by_level[:, None] * cross[:, 0] ** 2
        worth = chance * jnp.sum(worth / (total + (distrust[turn] * above) ** 2), 0)
        # The minimum itself comes first while it is less sure than one measurement, or a wall holds it back.
        is_due = (left[0, -1] > (noises + seeded)[0, -1]) | (risks[-1] > model.daring / 4)
        urge = worth.at[-1].add(jnp.where(is_due, jnp.inf, 0))
        hopes = means - _HOPE * jnp.sqrt(left)
        hope = -hopes[0] - PENALTY * (jnp.sum(jnp.maximum(hopes[1:], 0), 0) + (chance < 0.5))
        i = jnp.argmax(jnp.where(taken, -jnp.inf, jnp.fmax(jnp.where(exploring[turn], hope, urge), -1e30)))

        kernel = Kernel(jnp.einsum("kcj,kj->kc", placed, placed[:, i]), squares(placed[:, i, None]), squares(placed))
        dot, error = lambda rows: jnp.einsum("kjc,kj->kc", rows, both[:, :, i]), jnp.sqrt(total[:, i, None])
        news = (mixed(sizes, kernel.signal()) - jnp.einsum("kcj,kj->kc", white, white[:, i]) - dot(told)) / error
        if is_paired:
            together = mixed(sizes[6:], kernel.seeded(above[:, i, None], above))
            counts = ~exploring[turn]
            leaves = counts & (shared * worth[i] < earned)
            told_of_seed = told_of_seed.at[:, turn].set((together - dot(told_of_seed)) / error) * ~leaves
            seed = jnp.stack([number + leaves, (shared + counts) * ~leaves, (earned + counts * worth[i]) * ~leaves])
        told, known = told.at[:, turn].set(news), known.at[:, turn].set(cross[:, :, i] / error)
        left, taken = jnp.maximum(left - news**2, 0), taken.at[i].set(True)
        return (told, told_of_seed, known, left, taken, seed if is_paired else carry[-1]), jnp.append(points[i], number)

    widths = len(points), len(points), crosses.shape[1]
    nothing = [jnp.zeros((len(means), len(exploring), width), points.dtype) for width in widths]
    first = *nothing, variances, jnp.zeros(len(points), bool), jnp.zeros(3, points.dtype)
    return lax.scan(pick, first, jnp.arange(len(exploring)))[1]


def slices(loss: Process, tried: Candidates) -> Array:
    """Along each parameter: its values, and the loss less two errors, as it is, and plus two."""
    p = tried.points.shape[1]
    cut = lambda column: column[-2 - p * SLICE : -2].reshape(p, SLICE, *column.shape[1:])
    mean, error = cut(tried.means[0]), jnp.sqrt(cut(tried.variances[0]))
    band = loss.origin + loss.unwarp(jnp.stack([mean - 2 * error, mean, mean + 2 * error]))
    return jnp.concatenate([jnp.diagonal(cut(tried.points), 0, 0, 2).T[None], band])
