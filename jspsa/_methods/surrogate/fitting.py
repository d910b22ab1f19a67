"""From the measurements of one outcome to its process, whose hyperparameters are the most probable ones.

Those are the logarithms of a length for each parameter, the metric's tilts, and the logarithms of the amplitudes and of
the warp's knee. Each has a normal prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jspsa._core.types import Array
from jspsa._core.vectors import squares
from jspsa._methods.surrogate.process import Kernel, Process, mixed

_PRIORS = {  # the median, the deviation of the logarithm, and whether the median is a share of the outcome's spread
    "bowl": (0.3, 2.0, True),
    "quadratic": (0.3, 2.0, True),
    "smooth": (1.0, 2.0, True),
    "rough": (0.3, 2.0, True),
    "noise": (0.1, 3.0, True),
    "noise's growth": (0.05, 2.0, False),
    "seed's offset": (0.1, 3.0, True),
    "seed's shape": (0.1, 3.0, True),
    "seed's growth": (0.05, 2.0, False),
    "knee": (10.0, 3.0, True),
}
_MEDIANS, _DEVIATIONS, _HAS_UNITS = zip(*_PRIORS.values(), strict=True)
_LENGTH, _COMMON, _APART = 0.5, 1.0, 0.6  # a length's median in spans; the deviations of the logs' mean, and from it
_TILT, _TILTED_UP_TO = 0.3, 12  # the deviation of a row of tilts; parameters
_LINEAR = 10.0  # the warp's knee lies at least so many deviations of the noise up
_OUTLIER = 3.0  # leave-one-out errors
_STEPS, _STRIDE, _SETTLED = 12, 1.5, 0.5  # of a fit: the most, the longest, and the gain in log-likelihood that ends it


class Rows(NamedTuple):
    """What is modelled. The rows that are `done` come first."""

    points: Array  # less the centre, in spans
    spans: Array
    seeds: Array | None  # None unless equal seeds share their noise
    done: Array
    out: Array
    failed: Array


def _tilts(p: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(p if p <= _TILTED_UP_TO else 0, 1)


def count_hyperparameters(p: int) -> int:
    return p + len(_tilts(p)[0]) + len(_PRIORS)


def _metric(hyper: Array, spans: Array) -> Array:
    p, tilts = len(spans), _tilts(len(spans))
    places = np.eye(p, dtype=np.int32)
    places[tilts] = places.T[tilts] = 2 + np.arange(len(tilts[0]))
    entries = jnp.concatenate([jnp.arange(2, dtype=hyper.dtype), hyper[p : -len(_PRIORS)]])
    return (spans * jnp.exp(-hyper[:p]))[:, None] * entries[places]


def _prior(spans: Array, spread: Array, usual: Array) -> tuple[Array, Array]:
    """The hyperparameters' mean and precision."""
    p, tilts, dtype = len(spans), len(_tilts(len(spans))[0]), spans.dtype
    precision = jnp.diag(
        jnp.concatenate([jnp.full(p, _APART**-2), jnp.full(tilts, p / _TILT**2), np.array(_DEVIATIONS) ** -2])
    )
    precision = precision.at[:p, :p].add((1 / (p * _COMMON**2) - _APART**-2) / p)
    sizes = jnp.array(_MEDIANS, dtype) * jnp.where(np.array(_HAS_UNITS), spread, 1).at[-1].set(usual)
    mean = jnp.log(jnp.concatenate([_LENGTH * p**0.25 * spans, jnp.ones(tilts, dtype), sizes]))
    return mean, precision.astype(dtype)


def _quantile(values: Array, among: Array, share: float, otherwise: float) -> Array:
    below = jnp.sum((values[None] <= values[:, None]) & among[None], 1, values.dtype)  # a sort is slow to compile
    found = jnp.min(jnp.where(among & (below > share * among.sum(dtype=values.dtype)), values, jnp.inf))
    return jnp.where(found < jnp.inf, found, otherwise)


def fit(
    rows: Rows, learn: Array, values: Array, is_loss: Array, hyper: Array, known: Array
) -> tuple[Process, Array, Array]:
    """The posterior, the hyperparameters, and whether those are `known` by now. They move only if `learn`.

    Each pass sets the rows' noise from the last pass's levels and outliers. From the second on, it also takes a step of
    Newton's method on the marginal likelihood, with the average information of Gilmour, Thompson and Cullis (1995).
    """
    (n, p), dtype, done, used = rows.points.shape, values.dtype, rows.done, rows.done | rows.out
    origin = _quantile(values, done & is_loss, 0.1, 0)
    rise = jnp.where(done, values - origin, 0)
    usual, varies = _quantile(jnp.abs(rise), rise != 0, 0.5, 1), jnp.any(rise != 0)
    rise = jnp.where(varies | is_loss, rise, -done.astype(dtype))  # a constraint that is always zero is kept
    x, shares = jnp.where(used[:, None], rows.points, 0), done / jnp.maximum(done.sum(dtype=dtype), 1)
    eye, jitter = jnp.eye(n, dtype=dtype), 4 * n**0.5 * jnp.finfo(dtype).eps

    def one_pass(turn: Array, hyper: Array, levels: Array, inflation: Array, last: Array) -> tuple:
        knee = jnp.exp(hyper[-1])
        bent = jnp.minimum(jnp.maximum(rise, 0) / knee, jnp.finfo(dtype).max ** 0.25)
        root = jnp.sqrt(1 + bent**2)
        arcsinh = jnp.log1p(bent + bent**2 / (1 + root))
        z = jnp.minimum(rise, 0) + knee * arcsinh
        scale = jnp.where(varies, shares @ jnp.abs(z), 1)
        z, levels = z / scale, jnp.where(turn == 0, z / scale, levels)
        lowest = lambda levels: jnp.min(jnp.where(done, levels, levels[0]))
        above = jnp.maximum(levels - jnp.where((turn == 0) & is_loss, 0, lowest(levels)), 0)
        sizes = jnp.exp(2 * (hyper[-len(_PRIORS) : -1] - jnp.where(np.array(_HAS_UNITS[:-1]), jnp.log(scale), 0)))
        metric = _metric(hyper, rows.spans)
        kernel = Kernel.between(x @ metric, x @ metric)
        rounded, own = 1 + eye * jitter * (1 + kernel.left), eye * inflation[None]
        parts = [part * rounded for part in kernel.signal()] + [own, own * above[None] ** 2]
        if rows.seeds is not None:
            same = rounded * ((rows.seeds[:, None] == rows.seeds[None]) & (rows.seeds >= 0)[None] | (eye > 0))
            parts += [same * part for part in kernel.seeded(above[:, None], above[None])]
        factor = lax.linalg.cholesky(
            jnp.where(used[:, None] & used[None], mixed(sizes, parts), eye), symmetrize_input=False
        )
        solved = solve_triangular(factor, jnp.concatenate([eye, z[:, None]], 1), lower=True) * done[:, None]
        inverse, weights = solved[:, :n], solve_triangular(factor, solved[:, n], lower=True, trans=1)
        levels = mixed(sizes, kernel.signal()) @ weights
        process = Process(metric, sizes, knee, origin, scale, x @ metric, used, factor, weights, levels, lowest(levels))

        # Huber's weights. A constraint has none, since rare large values may be all that it is about.
        precision, noise = squares(inverse.T), process.noise(above)
        misses = jnp.abs(weights) / precision * lax.rsqrt(jnp.maximum(1 / precision - (inflation - 1) * noise, noise))
        inflation = jnp.where(is_loss & done, jnp.fmax(misses / _OUTLIER, 1), 1)

        def newton() -> tuple[Array, Array]:
            by_dot, by_left = kernel.slopes(sizes)
            if rows.seeds is not None:
                shape = same * sizes[7] * kernel.stationary(1)[1]
                by_dot, by_left = by_dot - 2 * shape, by_left + shape
            i, j = np.indices((p, p)).reshape(2, -1) if len(_tilts(p)[0]) else np.diag_indices(p)
            chain = jax.jacfwd(lambda h: (lambda m: m @ m.T)(_metric(h, rows.spans))[i, j])(hyper)[:, : -len(_PRIORS)]
            products, absent = x[:, i] * x[:, j], len(sizes) - len(parts)

            # dK α and tr(K⁻¹ dK) for each hyperparameter. The knee's stand for its change to z.
            w, kinv = weights[:, None], inverse.T @ inverse
            by_metric = x[:, i] * (by_dot @ (x * w))[:, j] + products * (by_left @ w) + by_left.T @ (products * w)
            by_sizes = [2 * sizes[k] * jnp.sum(part * w.T, 1, keepdims=True) for k, part in enumerate(parts)]
            by_knee = -2 * knee / scale * (arcsinh - bent / root)
            pulls = jnp.concatenate([by_metric @ chain, *by_sizes, *[0 * w] * absent, by_knee[:, None]], 1)
            by_metric = (x.T @ (kinv * by_dot) @ x)[i, j] + 2 * jnp.sum(kinv * by_left, 1) @ products
            by_sizes = [2 * sizes[k] * jnp.sum(part * kinv) for k, part in enumerate(parts)]
            traces = jnp.hstack([by_metric @ chain, *by_sizes, jnp.zeros(absent, dtype), -2 * squares(bent / root)])

            mean, precision = _prior(rows.spans, scale, usual)
            noise = (
                process.noise(jnp.maximum(-process.best, 0) * ~is_loss) + (rows.seeds is not None) * sizes[6:8].sum()
            )
            short = 3 * jnp.log(_LINEAR * scale * jnp.sqrt(noise) / knee)  # a soft floor under the knee
            floor, is_knee = 9 * jax.nn.sigmoid(short), jnp.arange(len(hyper)) == len(hyper) - 1
            gradient = (traces - weights @ pulls) / 2 + precision @ (hyper - mean)
            gradient, pulls = gradient - jnp.where(is_knee, 3 * jax.nn.softplus(short) * floor, 0), inverse @ pulls
            information = pulls.T @ pulls / 2 + precision + jnp.diag(0.5 + jnp.where(is_knee, floor**2, 0))
            step = -cho_solve((lax.linalg.cholesky(information, symmetrize_input=False), True), gradient)
            # Where the last step overshot, the slope along it tells by how much.
            overshot = jnp.fmin(jnp.fmax(last @ gradient / (last @ information @ last), 0), 3)
            step /= jnp.maximum(1 + overshot, jnp.max(jnp.abs(step)) / _STRIDE)
            return step, -gradient @ step / 2

        step, gain = lax.cond(learn & varies & (turn > 0), newton, lambda: (0 * last, jnp.zeros((), dtype)))
        # Where rounding has broken the factor, there is more noise than was thought.
        is_sound, noisier = jnp.isfinite(gain + process.best), jnp.arange(len(hyper)) == len(hyper) - len(_PRIORS) + 4
        step = jnp.where(is_sound, step, _STRIDE * noisier.astype(dtype))
        goes_on = (turn == 0) | ~is_sound | (gain > _SETTLED)
        return turn + 1, hyper + step, jnp.where(is_sound, levels, z), inflation, step, goes_on, process

    hyper = jnp.where(known, hyper, _prior(rows.spans, usual, usual)[0])
    zeros = lambda *shape: jnp.zeros(shape, dtype)
    blank = Process(zeros(p, p), zeros(len(_PRIORS) - 1), zeros(), zeros(), zeros(), x, used, eye, rise, rise, zeros())
    carry = (jnp.int32(0), hyper, rise, zeros(n) + 1, jnp.zeros_like(hyper), True, blank)
    carry = lax.while_loop(lambda c: (c[0] <= _STEPS) & c[5], lambda c: one_pass(*c[:5]), carry)
    return carry[-1], carry[1], known | learn & varies
