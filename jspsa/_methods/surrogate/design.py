"""Where to measure next: the points that most lower the expected regret, tr(H⁻¹ Cov ∇f) / 2 at the model's minimum."""

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.keys import Seed
from jspsa._core.types import Array
from jspsa._core.vectors import ratio
from jspsa._methods.surrogate.model import MARGIN, Frame, Model
from jspsa._methods.surrogate.process import Process

SLICE = 17  # points along each parameter
_CANDIDATES = 512
_SIZES = 0.003, 1.5  # of their moves from the minimum, in the model's reach
_HOPE = 2.0  # errors below its mean, at which another valley is judged


def _uniform(seed: Seed, rows: int, columns: int) -> Array:
    bits = seed.bits(lax.iota(jnp.uint32, rows * columns)).reshape(rows, columns)
    return ((bits >> 9).astype(jnp.result_type(float)) + 0.5) / 2**23


def _box(frame: Frame, x: Array, reach: Array) -> tuple[Array, Array]:
    """The bounds, or where those do not set the span, the reach around `x`."""
    room = jnp.where(frame.upper - frame.lower <= 1.001, jnp.inf, reach / 2)
    return jnp.maximum(frame.lower, x - room), jnp.minimum(frame.upper, x + room)


def scatter(frame: Frame, seed: Seed, turns: Array) -> Array:
    """Points for when there is no model. Some lie near the start, which may be all that is good in a large box."""
    (low, high), uniform = (
        _box(frame, jnp.zeros_like(frame.lower), jnp.ones(())),
        _uniform(seed, len(turns), len(frame.lower) + 1),
    )
    nearer = jnp.where(turns[:, None] % 3 == 2, 0.03 ** uniform[:, :1], 1)
    return nearer * (low[None] + uniform[:, 1:] * (high - low)[None])


def choose(
    model: Model, x: Array, levels: Array, seed: Seed, shared: int, exploring: Array
) -> tuple[Array, Array, Array]:
    """Points in the order of their worth, the covariance of the minimizer `x`, and the loss along each parameter.

    `shared` points in a row have one seed. One that is `exploring` goes where the loss may be lowest.
    What a measurement tells does not depend on its value, so each choice lowers the covariances for the next.
    """
    processes, p, size, dtype = model.processes, len(x), len(exploring), x.dtype
    tried = _candidates(model, x, levels, seed, max(_CANDIDATES, 4 * size))
    means, variances, white = jax.vmap(Process.predict, (0, None))(processes, tried)
    covariances, crosses = jax.vmap(Process.tangent, (0, None, None, 0))(processes, x, tried, white)
    shape, by_slope, covariance = model.sensitivity(x, levels, covariances)

    above = jnp.sqrt(jnp.maximum(means - processes.best[:, None], 0) ** 2 + variances)
    noises, chance = jax.vmap(Process.noise)(processes, above), 1 / (1 + model.risk(tried) ** 2)
    is_paired, of_seed = model.rows.seeds is not None, jax.vmap(Process.shared, (0, None, None, 0, 0))
    seeded = of_seed(processes, tried, tried, above, above) if is_paired else jnp.zeros_like(noises)
    # A constraint's error costs its price times the margin.
    by_level = ratio(MARGIN * shape.prices, jnp.sqrt(covariances[:, 0, 0])).at[0].set(0)

    def pick(carry: tuple, turn: Array) -> tuple[tuple, Array]:
        told, told_of_seed, cross, taken = carry
        told_of_seed = jnp.where(turn % shared == 0, 0, told_of_seed)
        both = told + told_of_seed if is_paired else told
        left = jnp.maximum(variances - jnp.sum(told**2, 1), 0)
        total = (
            jnp.maximum(variances + seeded - jnp.sum(both**2, 1), 0) + noises + 1e3 * jnp.finfo(dtype).eps * variances
        )
        known = crosses - cross.mT @ both
        worth = shape.prices[:, None] ** 2 * jnp.sum(known[:, 1:] * (by_slope @ known[:, 1:]), 1)
        worth = chance * jnp.sum((worth + by_level[:, None] * known[:, 0] ** 2) / total, 0)
        hopes = means - _HOPE * jnp.sqrt(left)
        hope = -hopes[0] - 1e3 * (jnp.sum(jnp.maximum(hopes[1:], 0), 0) + (chance < 0.5))
        # The minimum itself comes first while it is less sure than one measurement.
        worth = worth.at[-1].add(jnp.where(left[0, -1] > noises[0, -1] + seeded[0, -1], jnp.inf, 0))
        i = jnp.argmax(jnp.where(taken, -jnp.inf, jnp.fmax(jnp.where(exploring[turn], hope, worth), -1e30)))

        prior = jax.vmap(lambda f: f.prior(tried[i][None], tried)[0])(processes)
        dot = lambda rows, column: jnp.einsum("kjc,kj->kc", rows, column[:, :, i])
        error = jnp.sqrt(total[:, i, None])
        news = (prior - jnp.einsum("kcj,kj->kc", white, white[:, i]) - dot(told, both)) / error
        if is_paired:
            together = of_seed(processes, tried[i][None], tried, above[:, i, None], above)
            told_of_seed = told_of_seed.at[:, turn].set((together - dot(told_of_seed, both)) / error)
        cross = cross.at[:, turn].set(known[:, :, i] / error)
        return (told.at[:, turn].set(news), told_of_seed, cross, taken | (jnp.arange(len(taken)) == i)), tried[i]

    nothing = [jnp.zeros((len(means), size, width), dtype) for width in (len(tried), len(tried), p + 1)]
    points = lax.scan(pick, (*nothing, jnp.zeros(len(tried), bool)), jnp.arange(size))[1]
    along = jnp.diagonal(tried[-1 - p * SLICE : -1].reshape(p, SLICE, p), axis1=0, axis2=2).T
    mean, variance = (column[0, -1 - p * SLICE : -1].reshape(p, SLICE) for column in (means, variances))
    band = model.loss.unwarp(mean[None] + jnp.arange(-2, 3, 2, dtype)[:, None, None] * jnp.sqrt(variance)[None])
    return points, covariance, jnp.concatenate([along[None], model.loss.origin + band])


def _candidates(model: Model, x: Array, levels: Array, seed: Seed, count: int) -> Array:
    """Points anywhere, moves of many sizes from `x`, then the slices through `x`, and `x` itself."""
    frame, p, kind = model.frame, len(x), jnp.arange(count)[:, None] % 4
    uniform, (low, high) = _uniform(seed, count, p + 1), _box(frame, x, model.reach)
    normal = seed.normals(count * p).reshape(count, p).astype(x.dtype)
    # Some moves follow the valley, and the others do not trust it.
    shape = model.shape(x, levels, frame.lower < frame.upper, jnp.zeros_like(x))
    widths = ratio(1, jnp.sqrt(shape.curvatures + 1e-3 * jnp.max(shape.curvatures)), 1)
    along = (normal * ratio(widths, jnp.sqrt(jnp.mean(widths**2)))[None]) @ shape.axes.T
    sizes = _SIZES[1] * (_SIZES[0] / _SIZES[1]) ** uniform[:, :1] ** 2
    moves = sizes * jnp.where((kind == 1), along, normal * model.reach[None])
    if frame.grid is not None:
        moves += frame.grid[None] * jnp.roll(normal, 1, 0) / 2
    moved = x[None] + jnp.fmin(jnp.fmax(moves, -1), 1)
    shares = jnp.linspace(-1, 1, SLICE, dtype=x.dtype)[None]
    shifts = jnp.where(shares < 0, (low - x)[:, None], (high - x)[:, None]) * shares**2
    slices = x[None] + (shifts[:, :, None] * jnp.eye(p, dtype=x.dtype)[:, None]).reshape(-1, p)
    anywhere = low[None] + uniform[:, 1:] * (high - low)[None]
    return jax.vmap(frame.admit)(jnp.concatenate([jnp.where(kind == 0, anywhere, moved), slices, x[None]]))
