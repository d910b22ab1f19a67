"""The covariance of the fitted parameters: what the data's noise and the simulator's own leave in them."""

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.model import LinearModel
from jspsa._methods.gauss_newton.regression import cholesky

_SURE = 3.0  # standard deviations by which a slope must exceed its noise
_STUDENT = 1.025  # t / z for the four dozen deviations that show the noise
_FAINTEST = 2e-6  # of the strongest slope; differences do not resolve less
_LEAK = 3.0  # noise tilts a blind direction a little towards every parameter, which is not depending on it


def covariance(model: LinearModel, observed: Array, variance: Array | None) -> Array:
    """The sandwich A⁻¹ Jᵀ (σ² + Σ) J A⁻¹, with inf on the diagonal for each parameter that cannot be told.

    Σ is the covariance of the level. A is JᵀJ less what the noise in J adds to it, which would make errors look small.

    Args:
        model: The last one.
        observed: How many outputs have data.
        variance: The data's σ², or None to estimate it from the residuals.
    """
    slope, (p, outputs) = model.slope, model.slope.jacobian.shape
    # The pairs' means count for less than their share here, since a bias as large as the noise passes unseen.
    noise = model.scatter.root * _STUDENT * jnp.sqrt(ratio(1 - model.share**2, model.centres.weight))
    # In these directions the noise of the slope is 1 in each, and independent.
    root = cholesky(ratio(slope.information, slope.noise_share))
    whitened = jnp.pad(slope.jacobian.T @ root, ((0, max(p - outputs, 0)), (0, 0)))
    left, values, right = jnp.linalg.svd(whitened, full_matrices=False)
    left, directions = left[:outputs], root @ right.T

    # Each direction sees only the noise that the stronger ones have not taken up.
    taken = ratio(squares((noise @ left).T), jnp.sum(noise**2))
    blur = jnp.maximum(1 - jnp.cumsum(taken) + taken, 1 / 4)
    independent = _independent_outputs(noise - noise @ left[:, :-1] @ left[:, :-1].T)
    # Noise alone in k directions gives singular values up to 1 + √(k / outputs).
    weaker = jnp.arange(p - 1, -1, -1, dtype=values.dtype)
    limit = jnp.sqrt(blur) * (1 + (_SURE / 2**0.5 + jnp.sqrt(weaker)) / jnp.sqrt(independent))
    limit = jnp.maximum(limit, _FAINTEST * values[0])
    told = values > limit
    felt = noise @ left * told[None]
    if variance is None:
        residuals = model.residuals
        unexplained = squares(residuals - left @ (residuals @ left * told))
        simulated = model.roughness.noise * model.uncertainty * (1 - ratio(jnp.sum(felt**2), jnp.sum(noise**2)))
        variance = ratio(jnp.maximum(unexplained - simulated, 0), observed - jnp.sum(told), jnp.nan)

    response = directions * jnp.where(told, ratio(values, values**2 - blur), 0)[None]
    carried = response @ felt.T
    matrix = variance * (response @ response.T) + carried @ carried.T
    blind = squares(directions * (~told / limit)[None]) > _LEAK * squares(response)
    unknown = blind | ~model.known | ~jnp.isfinite(variance)
    return jnp.where(unknown[:, None] | unknown[None], jnp.where(jnp.eye(p, dtype=bool), jnp.inf, jnp.nan), matrix)


def _independent_outputs(noise: Array) -> Array:
    """tr(Σ)² / tr(Σ²): how many independent outputs of equal noise the simulator's are worth."""
    rows = ratio(noise, jnp.max(jnp.abs(noise)))
    products = rows @ rows.T
    lengths, apart = jnp.diag(products), ~jnp.eye(len(rows), dtype=bool)
    return jnp.maximum(ratio(jnp.sum(jnp.outer(lengths, lengths) * apart), jnp.sum(products**2 * apart), 1), 1)
