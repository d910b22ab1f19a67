"""What a result has besides, if the method knows the errors of the parameters."""

import dataclasses

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.space import Space
from jspsa._core.types import Array
from jspsa._core.vectors import spread
from jspsa._losses.misfit import Observations
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Hint
from jspsa._step.run import Run

_FAR = 5  # standard deviations of the chi-squared distribution


def with_posterior(job: TracedJob, run: Run, result: Result, values: Array, good: Array) -> Result:
    """`result` with the errors. `good` marks the rows of the final `values` that count."""
    space, x, known = job.space, result.x, job.posterior(job.loss, job.space, run.x, run.state)  # type: ignore[misc]
    ones = jax.tree.map(jnp.ones_like, x)
    lower, upper = (spread(bound, x) for bound in space.box or (-jnp.inf, jnp.inf))
    log, whole = (spread(False if mask is None else mask, x) > 0 for mask in (space.log, space.integer))
    fixed = (lower == upper)[:, None] | (lower == upper)[None]

    def covariance_in(units: Space) -> Array:
        length = 1 / trees.ravel(units.slope_to_user(ones, x))
        return jnp.where(fixed, 0, known.covariance * jnp.outer(length, length))

    covariance = covariance_in(space)
    if isinstance(job.response, Observations):
        result = _with_misfit(job.response, result, values, good)
        if space.box is not None:  # the data would have it beyond the bound
            covariance = jnp.where(jnp.diag(trees.ravel(result.at_bound) != 0), jnp.inf, covariance)
    posterior = {
        "covariance": covariance_in(space._replace(log=None)),
        "freedom": jnp.asarray(known.freedom, lower.dtype),
    }
    return dataclasses.replace(
        result,
        x_covariance=covariance,
        x_stderr=trees.unravel(jnp.sqrt(jnp.diag(covariance)), x),
        posterior=posterior | {"log": log, "integer": whole, "lower": lower, "upper": upper},
        slices=known.slices,
    )


def _with_misfit(observations: Observations, result: Result, outputs: Array, good: Array) -> Result:
    """The `fun` of a fit is the misfit of the mean output."""
    mean = observations.ravel(result.fitted)
    deviations = jnp.where(good[:, None] & jnp.isfinite(outputs), outputs - mean[None], 0)
    residuals = observations.residuals(mean)
    fun, stderr = _misfit_of_mean(observations, residuals, deviations, jnp.sum(good, dtype=outputs.dtype))
    freedom = jnp.maximum(observations.observed - trees.size(result.x), 1).astype(fun.dtype)
    poor = observations.has_sigma & (fun - 3 * jnp.nan_to_num(stderr) > freedom + _FAR * jnp.sqrt(2 * freedom))
    hints = (0 if result.hints is None else result.hints) + jnp.where(poor, Hint.POOR_FIT.code, 0)
    return dataclasses.replace(result, fun=fun, fun_stderr=stderr, hints=hints)


def _misfit_of_mean(observations: Observations, residuals: Array, deviations: Array, n: Array) -> tuple[Array, Array]:
    """The sum of squares, less what the noise of a mean of `n` outputs adds to it, and its standard error."""
    errors = jnp.where(jnp.isnan(observations.data)[None], 0, deviations / observations.sigma[None])
    pairs = jnp.where(n > 1, n * (n - 1), jnp.nan)
    noise = jnp.sum(errors**2, axis=0) / pairs
    variance = 4 * jnp.sum(jnp.sum(errors * residuals[None], axis=1) ** 2) / pairs + 2 * jnp.sum(noise**2)
    return jnp.maximum(jnp.sum(residuals**2) - jnp.nan_to_num(jnp.sum(noise)), 0), jnp.sqrt(variance)
