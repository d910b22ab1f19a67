"""What the result of a `misfit` has besides: the model's mean output, and the errors of the parameters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array
from jspsa._losses.misfit import Observations
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Hint
from jspsa._step.run import Run

_FAR = 5  # standard deviations of the chi-squared distribution


def with_fit(job: TracedJob, run: Run, result: Result, outputs: Array, good: Array) -> Result:
    """`result` with what the `good` rows of the final `outputs` show."""
    observations: Any = job.landscape.observations
    known = good[:, None] & jnp.isfinite(outputs)
    n = jnp.sum(known, axis=0, dtype=outputs.dtype)
    mean = jnp.sum(jnp.where(known, outputs, 0), axis=0) / n
    deviations = jnp.where(known, outputs - mean[None], 0)
    spread = jnp.sqrt(jnp.sum(deviations**2, axis=0) / jnp.where(n > 1, n - 1, jnp.nan))
    result = dataclasses.replace(result, fitted=observations.unravel(mean), fitted_spread=observations.unravel(spread))
    if not job.is_fit:
        return result

    residuals = observations.residuals(mean)
    fun, stderr = _misfit_of_mean(observations, residuals, deviations, jnp.sum(good, dtype=outputs.dtype))
    covariance = _in_user_units(job, result, job.fit_state(run.state).covariance(observations))
    freedom = jnp.maximum(observations.observed - len(covariance), 1).astype(fun.dtype)
    poor = observations.has_sigma & (fun - 3 * jnp.nan_to_num(stderr) > freedom + _FAR * jnp.sqrt(2 * freedom))
    return dataclasses.replace(
        result,
        fun=fun,
        fun_stderr=stderr,
        x_covariance=covariance,
        x_stderr=trees.unravel(jnp.sqrt(jnp.diag(covariance)), result.x),
        hints=(0 if result.hints is None else result.hints) + jnp.where(poor, Hint.POOR_FIT.code, 0),
    )


def _misfit_of_mean(observations: Observations, residuals: Array, deviations: Array, n: Array) -> tuple[Array, Array]:
    """The sum of squares, less what the noise of a mean of `n` outputs adds to it, and its standard error."""
    errors = jnp.where(jnp.isnan(observations.data)[None], 0, deviations / observations.sigma[None])
    pairs = jnp.where(n > 1, n * (n - 1), jnp.nan)
    noise = jnp.sum(errors**2, axis=0) / pairs
    variance = 4 * jnp.sum(jnp.sum(errors * residuals[None], axis=1) ** 2) / pairs + 2 * jnp.sum(noise**2)
    return jnp.maximum(jnp.sum(residuals**2) - jnp.nan_to_num(jnp.sum(noise)), 0), jnp.sqrt(variance)


def _in_user_units(job: TracedJob, result: Result, covariance: Array) -> Array:
    """A parameter that is fixed has no error, and one at a bound an infinite one."""
    space, x = job.space, result.x
    length = 1 / trees.ravel(space.slope_to_user(jax.tree.map(jnp.ones_like, x), x))
    covariance = covariance * jnp.outer(length, length)
    if space.box is None:
        return covariance
    fixed = trees.ravel(jax.tree.map(lambda x, low, high: jnp.broadcast_to(low == high, x.shape), x, *space.box)) > 0
    held = jnp.diag(trees.ravel(result.at_bound) != 0)
    return jnp.where(held, jnp.inf, jnp.where(fixed[:, None] | fixed[None], 0, covariance))
