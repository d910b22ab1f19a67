"""From the measurements of one outcome to its process, whose hyperparameters are the most probable ones.

Those are the logarithms of a length for each parameter, the metric's tilts, the chart's bends, and the logarithms of
the warp's knee and of the amplitudes. Each has a normal prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jspsa._core.types import Array
from jspsa._methods.surrogate.chart import Chart
from jspsa._methods.surrogate.process import Kernel, Process, mixed

_PRIORS = {  # the median, the deviation of the logarithm, and whether the median is a share of the outcome's spread
    "knee": (10.0, 3.0, True),
    "bowl": (0.3, 2.0, True),
    "quadratic": (0.3, 2.0, True),
    "smooth": (1.0, 2.0, True),
    "rough": (0.5, 2.0, True),
    "noise": (0.1, 3.0, True),
    "growth": (0.05, 2.0, False),
    "seed's offset": (0.1, 3.0, True),
    "seed's shape": (0.1, 3.0, True),
    "seed's growth": (0.05, 2.0, False),
}
_LENGTH, _COMMON, _APART = 0.5, 0.7, 0.6  # a length's median in spans; the deviations of the logs' mean, and from it
_TILT, _TILTED_UP_TO = 0.3, 12  # the deviation of a row of tilts; parameters
_LINEAR = 10.0  # the warp's knee lies at least so many deviations of the noise up
_OUTLIER = 3.0  # leave-one-out errors
_PASSES, _STRIDE, _SETTLED = 16, 1.5, 0.5  # of a fit: the most, the longest step, the gain in likelihood that ends it


class Sites(NamedTuple):
    """What is modelled. The rows that are `out` come last."""

    points: Array  # in the method's units for `fit`, and in the chart's for a `Model`
    seeds: Array | None  # None unless equal seeds share their noise
    done: Array
    out: Array
    failed: Array


def _tilts(p: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(p if p <= _TILTED_UP_TO else 0, 1)


def count_hyperparameters(p: int, paired: bool) -> int:
    return 2 * p + len(_tilts(p)[0]) + len(_PRIORS) - (0 if paired else 3)


def _metric(hyper: Array, spans: Array) -> Array:
    p, tilts = len(spans), _tilts(len(spans))
    places = np.eye(p, dtype=np.int32)
    places[tilts] = places.T[tilts] = 2 + np.arange(len(tilts[0]))
    return (spans * jnp.exp(-hyper[:p]))[:, None] * jnp.concatenate([np.arange(2, dtype=hyper.dtype), hyper[p:]])[
        places
    ]


def _quantile(values: Array, among: Array, share: float, otherwise: float) -> Array:
    found = jnp.sort(jnp.where(among, values, jnp.inf))[(share * among.sum(dtype=values.dtype)).astype(jnp.int32)]
    return jnp.where(found < jnp.inf, found, otherwise)


def fit(
    rows: Sites, fresh: Array, chart: Chart, values: Array, is_loss: Array, hyper: Array, known: Array
) -> tuple[Chart, tuple[Process, Array, Array]]:
    """The chart, which only the loss bends; the posterior in it, the hyperparameters, and whether those are `known`.

    Each pass sets the rows' noise from the last pass's levels and outliers. From the second on, it also takes a step of
    Newton's method on the marginal likelihood, with the average information of Gilmour, Thompson and Cullis (1995).
    The steps go by the share of the rows that are `fresh` to the hyperparameters.
    """
    (n, p), dtype, done, used = rows.points.shape, values.dtype, rows.done, rows.done | rows.out
    origin = _quantile(values, done & is_loss, 0.1, 0)
    rise = jnp.where(done, values - origin, 0)
    usual, varies = _quantile(jnp.abs(rise), rise != 0, 0.5, 1), jnp.any(rise != 0)
    rise = jnp.where(varies | is_loss, rise, -done.astype(dtype))  # a constraint that is always zero is kept
    spans, shares = chart.spans, done / jnp.maximum(done.sum(dtype=dtype), 1)
    eye, jitter, learn = jnp.eye(n, dtype=dtype), 4 * n**0.5 * jnp.finfo(dtype).eps, varies & (fresh > 0)

    shaped, places = p + len(_tilts(p)[0]), np.arange(len(hyper))  # the first bend's place, and all
    first = shaped + p  # the knee's
    medians, deviations, has_units = (jnp.array(c[: len(hyper) - first]) for c in zip(*_PRIORS.values(), strict=True))
    halfway = chart.bends  # a bend's mean and its deviation, so that straight is as likely as logarithmic
    spreads = np.repeat([_APART, _TILT / p**0.5], [p, shaped - p]), jnp.maximum(halfway, 0.1), deviations
    precision = jnp.diag(jnp.hstack(spreads) ** -2)
    precision = precision.at[:p, :p].add((1 / (p * _COMMON**2) - _APART**-2) / p).astype(dtype)
    usually = jnp.log(
        jnp.hstack([_LENGTH * p**0.25 * spans, jnp.ones(shaped - p), jnp.exp(halfway), medians]).astype(dtype)
    )
    has_units = jnp.pad(has_units, (first, 0))
    prior = lambda scale: usually + jnp.log(jnp.where(places == first, usual, jnp.where(has_units, scale, 1)))

    def one_pass(turn: Array, hyper: Array, levels: Array, inflation: Array, last: Array) -> tuple:
        knee = jnp.exp(hyper[first])
        bent = jnp.minimum(jnp.maximum(rise, 0) / knee, jnp.finfo(dtype).max ** 0.25)
        root = jnp.sqrt(1 + bent**2)
        arcsinh = jnp.log1p(bent + bent**2 / (1 + root))
        z = jnp.minimum(rise, 0) + knee * arcsinh
        scale = jnp.where(varies, shares @ jnp.abs(z), 1)
        z, levels = z / scale, jnp.where(turn == 0, z / scale, levels)
        lowest = lambda levels: jnp.min(jnp.where(done | ~done.any(), levels, jnp.inf))
        above = jnp.maximum(levels - jnp.where((turn == 0) & is_loss, 0, lowest(levels)), 0)
        sizes = jnp.exp(2 * (hyper - jnp.where(has_units, jnp.log(scale), 0))[first + 1 :])
        metric, bends = _metric(hyper, spans), jnp.where(is_loss, hyper[shaped:first], chart.bends)
        placed = lambda bends: jnp.where(used[:, None], chart._replace(bends=bends).local(rows.points), 0)
        x = placed(bends)
        kernel = Kernel.between(x @ metric, x @ metric)
        parts, own = kernel.signal(), inflation[None] * jnp.stack([jnp.ones_like(above), above**2])
        if rows.seeds is not None:
            same = (rows.seeds[:, None] == rows.seeds[None]) & (rows.seeds >= 0)[None] | (eye > 0)
            parts += [same * part for part in kernel.seeded(above[:, None], above[None])]
        covariance = mixed(jnp.delete(sizes, np.arange(4, 6)), parts) * (1 + eye * jitter * (1 + kernel.left))
        covariance = jnp.where(used[:, None] & used[None], covariance + eye * (sizes[4:6] @ own)[None], eye)
        factor = lax.linalg.cholesky(covariance, symmetrize_input=False)
        whitener = solve_triangular(factor, eye, lower=True).T  # LAPACK's columns are rows here
        weights = whitener @ (done * (z @ whitener))
        effects = jnp.stack([part @ weights for part in parts])
        effects = sizes[:, None] * jnp.concatenate([effects[:4], own * weights[None], effects[4:]])
        levels = effects[:4].sum(0)
        process = Process(metric, sizes, knee, origin, scale, x @ metric, whitener, weights, levels, lowest(levels))

        # An outlier's noise is raised to match. Not a constraint's: rare large values may be all that it is about.
        sureness, noise = whitener**2 @ done.astype(dtype), process.noise(above)
        misses = jnp.abs(weights) / sureness * lax.rsqrt(jnp.maximum(1 / sureness - (inflation - 1) * noise, noise))
        inflation = jnp.where(is_loss & done, jnp.fmax(misses / _OUTLIER, 1) ** 2, 1)

        def newton() -> tuple[Array, Array]:
            by_dot, by_left = kernel.slopes(sizes)
            if rows.seeds is not None:
                shape = same * sizes[7] * kernel.stationary(1)[1]
                by_dot, by_left = by_dot - 2 * shape, by_left + shape
            i, j = np.indices((p, p)).reshape(2, -1) if shaped > p else np.diag_indices(p)
            chain = jax.jacfwd(lambda h: (lambda m: m @ m.T)(_metric(h, spans))[i, j])(hyper[:shaped])
            products, w, told = x[:, i] * x[:, j], weights[:, None], whitener * done[None]
            shifts, y = jax.jvp(placed, (bends,), (jnp.full_like(bends, is_loss),))[1], x @ metric @ metric.T

            # dK α and tr(K⁻¹ dK) for each hyperparameter. The knee's stand for its change to z.
            by_metric = x[:, i] * (by_dot @ (x * w))[:, j] + products * (by_left @ w) + by_left.T @ (products * w)
            by_bend = shifts * (by_dot @ (y * w) + 2 * y * (by_left @ w)) + y * (by_dot @ (shifts * w))
            by_bend += by_left.T @ (2 * shifts * y * w)
            by_knee, inverse = -2 * knee / scale * (arcsinh - bent / root), told @ told.T
            pulls = jnp.hstack([by_metric @ chain, by_bend, by_knee[:, None], 2 * effects.T])
            across, along = (inverse * by_dot) @ x, 2 * jnp.einsum("ij,ij->i", inverse, by_left)
            by_metric = (x.T @ across)[i, j] + along @ products
            by_bend = 2 * jnp.sum(shifts * (across @ metric @ metric.T + along[:, None] * y), 0)
            by_parts = [jnp.vdot(part, inverse) for part in parts]
            by_sizes = 2 * sizes * jnp.hstack([*by_parts[:4], own @ jnp.diagonal(inverse), *by_parts[4:]])
            traces = jnp.hstack([by_metric @ chain, by_bend, -2 * (bent / root) @ (bent / root), by_sizes])

            noise = process.noise(jnp.maximum(-process.best, 0) * ~is_loss) + sizes[6:8].sum()
            short = jnp.exp(jnp.minimum(3 * jnp.log(_LINEAR * scale * jnp.sqrt(noise) / knee), 30))
            floor = jnp.where(places == first, 9 * short / (1 + short), 0)  # a soft one, under the knee
            gradient = (
                (traces - weights @ pulls) / 2 + precision @ (hyper - prior(scale)) - 3 * jnp.log1p(short) * floor
            )
            information = (pulls.T @ told) @ (pulls.T @ told).T / 2 + precision + jnp.diag(1 + floor**2)
            step = -cho_solve((lax.linalg.cholesky(information, symmetrize_input=False), True), gradient)
            # Where the last step overshot, the slope along it tells by how much.
            overshot = jnp.fmin(jnp.fmax(last @ gradient / (last @ information @ last), 0), 3)
            step /= jnp.maximum(1 + overshot, jnp.max(jnp.abs(step)) / _STRIDE)
            return step, -gradient @ step / 2

        step, gain = lax.cond(learn & (turn > 0), newton, lambda: (0 * last, jnp.zeros((), dtype)))
        # Where rounding has broken the factor, there is more noise than was thought.
        is_sound = jnp.isfinite(gain + process.best)
        step = jnp.where(is_sound, step, _STRIDE * (places == first + list(_PRIORS).index("noise")).astype(dtype))
        goes_on = (turn == 0) | ~is_sound | (gain > _SETTLED) & (turn < _PASSES * fresh)
        return turn + 1, hyper + step, jnp.where(is_sound, levels, z), inflation, step, goes_on, bends, process

    # A fit starts from short lengths. From long ones it may take all for noise, and then nothing tells the lengths.
    hyper, zeros = jnp.where(known, hyper, prior(usual) - (places < p)), lambda *shape: jnp.zeros(shape, dtype)
    blank = Process(zeros(p, p), hyper[first + 1 :], zeros(), zeros(), zeros(), zeros(n, p), eye, rise, rise, zeros())
    carry = (jnp.int32(0), hyper, rise, zeros(n) + 1, jnp.zeros_like(hyper), True, chart.bends, blank)
    carry = lax.while_loop(lambda c: (c[0] <= _PASSES) & c[5], lambda c: one_pass(*c[:5]), carry)
    return chart._replace(bends=carry[-2]), (carry[-1], carry[1], known | learn)
