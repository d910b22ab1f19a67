"""The covariance of the fitted parameters: what the data's noise and the simulator's own leave in them."""

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.model import Model

_SURE = 3.0  # standard deviations by which a slope must exceed its noise
_FAINTEST = 1e-7  # of the strongest slope; differences do not resolve less
_LEAK = 3.0


def covariance(model: Model, observed: Array, variance: Array | None) -> Array:
    """The sandwich A⁻¹ Jᵀ (σ² + Σ) J A⁻¹, with inf on the diagonal for each parameter that cannot be told.

    Σ is the covariance of the level. A is JᵀJ less what the noise in J adds to it, which would make errors look small.

    Args:
        model: The last one.
        observed: How many outputs have data.
        variance: The data's σ², or None to estimate it from the residuals.
    """
    jacobian, sketch = model.slope.jacobian, model.level.sketch
    p, outputs = jacobian.shape
    # In these directions the noise of the slope is the same in each, and independent.
    root = model.slope.root()
    whitened = jnp.pad(jacobian.T @ root, ((0, max(p - outputs, 0)), (0, 0)))
    left, values, right = jnp.linalg.svd(whitened, full_matrices=False)
    left, directions = left[:outputs], root @ right.T

    noise = model.slope_noise.value
    limit = jnp.sqrt(noise) * (1 + _SURE / jnp.sqrt(2 * _independent_outputs(sketch)))
    limit = jnp.maximum(limit, _FAINTEST * values[0])
    told = values > limit
    felt = sketch @ left * told[None]
    if variance is None:
        residuals = model.residuals
        unexplained = squares(residuals - left @ (residuals @ left * told))
        simulated = jnp.sum(sketch**2) - jnp.sum(felt**2)
        variance = ratio(jnp.maximum(unexplained - simulated, 0), observed - jnp.sum(told), jnp.nan)

    response = directions * jnp.where(told, 1 / (values - ratio(noise, values)), 0)[None]
    carried = response @ felt.T
    matrix = variance * (response @ response.T) + carried @ carried.T
    # Noise tilts a blind direction a little towards every parameter, which is not the same as depending on it.
    blind = squares(directions * ~told[None] / limit) > _LEAK * squares(response)
    unknown = blind | ~model.known | ~jnp.isfinite(variance)
    return jnp.where(unknown[:, None] | unknown[None], jnp.where(jnp.eye(p, dtype=bool), jnp.inf, jnp.nan), matrix)


def _independent_outputs(sketch: Array) -> Array:
    """tr(Σ)² / tr(Σ²): how many independent outputs of equal noise the simulator's are worth."""
    rows = ratio(sketch, jnp.max(jnp.abs(sketch)))
    products = rows @ rows.T
    lengths, apart = jnp.diag(products), ~jnp.eye(len(rows), dtype=bool)
    return jnp.maximum(ratio(jnp.sum(jnp.outer(lengths, lengths) * apart), jnp.sum(products**2 * apart), 1), 1)
