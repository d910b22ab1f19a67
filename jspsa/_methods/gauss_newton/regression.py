"""The simulator's mean near one point: a regression of the kept runs on a quadratic, in which near runs weigh more."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares

REACH = 2.5  # in probes: the distance at which a run counts half
MOST_QUADRATIC = 10  # parameters; with more, the squared distance stands for all terms of second order


class Curvature(NamedTuple):
    """Variances of the second-order terms at the probes' distance, over that of the noise.

    Attributes:
        fitted: Their prior in the regression, from how far a change of the parameters could imitate them.
        unfitted: Of those that it leaves out, which count as noise.
    """

    fitted: Array
    unfitted: Array


class Regression(NamedTuple):
    """Its `coefficients` are the level, the slope along each offset, and the second-order terms.

    Attributes:
        variance: The covariance of the level and the slope, over that of one run.
        freedom: How much of a degree of freedom each run's residual has.
        determined: How many second-order terms the runs have set, and not their prior.
    """

    coefficients: Array
    variance: Array
    residuals: Array
    freedom: Array
    determined: Array


def nearness(offsets: Array, done: Array, curvature: Curvature) -> Array:
    """Each run's weight. The terms that are left out count as noise, which grows with the distance."""
    distance = squares(offsets)
    weights = 1 / (1 + curvature.unfitted * distance**2 + (distance / REACH**2) ** 3)
    return jnp.where(done & (distance < (4 * REACH) ** 2), weights, 0)


def regress(offsets: Array, outputs: Array, weights: Array, shared: Array | None, curvature: Curvature) -> Regression:
    """`offsets` are in units in which the probes have length 1. A run that is `shared` has the seed of the last."""
    p, eps = offsets.shape[1], jnp.finfo(offsets.dtype).eps
    terms = [jnp.ones_like(weights)[:, None], offsets, squares(offsets)[:, None]]
    if p <= MOST_QUADRATIC:
        i, j = np.triu_indices(p)
        terms.append(offsets[:, i] * offsets[:, j] * np.where(i == j, 1, 2**0.5).astype(eps.dtype)[None])
    features = jnp.concatenate(terms, axis=1)
    is_curved, eye = np.arange(features.shape[1]) > p, np.eye(features.shape[1], dtype=eps.dtype)
    weighted = features * weights[:, None]
    information = weighted.T @ features
    prior = jnp.where(is_curved, 1 / curvature.fitted, eps**1.5) + 30 * eps * jnp.sum(information * eye, axis=0)
    inverse = cho_solve((jnp.linalg.cholesky(information + eye * prior[None], symmetrize_input=False), True), eye)
    solver = weighted @ inverse
    coefficients = solver.T @ outputs
    residuals, own = outputs - features @ coefficients, solver[:, : 1 + p]
    variance = own.T @ own + inverse[: 1 + p] * prior[None] @ inverse[:, : 1 + p]
    if shared is not None:
        pairs, last = weights * shared, jnp.roll(residuals, 1, axis=0)
        likeness = ratio(2 * pairs @ jnp.sum(residuals * last, axis=1), pairs @ (squares(residuals) + squares(last)))
        common = jnp.clip(likeness, 0, 0.99) * (own * shared[:, None]).T @ jnp.roll(own, 1, axis=0)
        variance = variance + common + common.T
    freedom = jnp.maximum(1 - jnp.sum(solver * features, axis=1), 0)
    determined = jnp.sum(eye * is_curved[None] * (1 - inverse * prior[None]))
    return Regression(coefficients, variance, residuals, freedom, determined)
