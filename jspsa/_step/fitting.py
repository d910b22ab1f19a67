"""What a result has besides, if the method knows the errors of the parameters."""

import dataclasses

import jax
import jax.numpy as jnp

from jspsa._core import magnitudes, trees
from jspsa._core.types import Array
from jspsa._core.vectors import spread, squares
from jspsa._losses.misfit import Observations
from jspsa._measuring.posterior import Assessment
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Hint, Status
from jspsa._step.run import Run

_FAR = 5  # standard deviations of the misfit


def with_posterior(job: TracedJob, run: Run, result: Result, values: Array, good: Array) -> Result:
    """`result` with the errors. `good` marks the rows of the final `values` that count."""
    space, x, known = job.space, result.x, job.posterior(job.loss, job.space, run.x, run.state)  # type: ignore[misc]
    ones = jax.tree.map(jnp.ones_like, x)
    lower, upper = (spread(bound, x) for bound in space.box or (-jnp.inf, jnp.inf))
    log, whole = (spread(False if mask is None else mask, x) > 0 for mask in (space.log, space.integer))
    length, unit = (
        known.unit / trees.ravel(units.slope_to_user(ones, x)) for units in (space, space._replace(log=None))
    )
    covariance = jnp.where((lower == upper)[:, None] | (lower == upper)[None], 0, known.covariance)
    posterior = {"covariance": covariance, "unit": unit, "freedom": jnp.asarray(known.freedom, lower.dtype)}
    posterior |= {"log": log, "integer": whole, "lower": lower, "upper": upper}
    result = dataclasses.replace(result, posterior=posterior, slices=known.slices)

    if isinstance(job.response, Observations):
        result = _with_misfit(job.response, result, known.assessment, values, good)
        unknown = jnp.zeros_like(log) if known.assessment is None else known.assessment.unknown
        if space.box is not None:  # the data would have it beyond the bound
            unknown |= trees.ravel(result.at_bound) != 0
        covariance = jnp.where(unknown[:, None] & jnp.eye(len(unknown), dtype=bool), jnp.inf, covariance)
    return dataclasses.replace(
        result,
        x_covariance=covariance * length[:, None] * length[None],
        x_stderr=trees.unravel(jnp.sqrt(jnp.diag(covariance)) * length, x),
    )


def _with_misfit(
    observations: Observations, result: Result, said: Assessment | None, outputs: Array, good: Array
) -> Result:
    """The `fun` of a fit is the misfit of the mean output: its sum of squares, less what its noise adds."""
    rows = observations.residuals(outputs)
    rows = jnp.where(good[:, None], rows if said is None else said.weights(rows), 0)
    unit, n = magnitudes.unit(rows), jnp.sum(good, dtype=rows.dtype)
    mean, pairs = jnp.sum(rows / unit, axis=0) / n, jnp.where(n > 1, n * (n - 1), jnp.nan)
    errors = jnp.where(good[:, None], rows / unit - mean[None], 0)
    noise = squares(errors.T) / pairs
    fun = jnp.maximum(squares(mean) - jnp.nan_to_num(jnp.sum(noise)), 0) * unit * unit
    stderr = jnp.sqrt(4 * squares(jnp.sum(errors * mean[None], axis=1)) / pairs + 2 * squares(noise)) * unit * unit
    if said is None:
        return dataclasses.replace(result, fun=fun, fun_stderr=stderr)

    variance = 2 * said.freedom * said.scatter
    hints = {
        Hint.POOR_FIT: observations.has_sigma
        & (fun - 3 * jnp.nan_to_num(stderr) > said.freedom + _FAR * jnp.sqrt(jnp.maximum(variance, 2))),
        Hint.FEW_RUNS: said.few_runs,
        Hint.MOVING: said.moving & (result.status != Status.CONVERGED.code),
        Hint.ONE_RUN: said.one_run,
    }
    misfit = {
        "misfit_freedom": said.freedom,
        "misfit_variance": variance if observations.has_sigma else jnp.nan * variance,
    }
    return dataclasses.replace(
        result,
        fun=fun,
        fun_stderr=stderr,
        hints=sum((jnp.where(holds, hint.code, 0) for hint, holds in hints.items()), jnp.asarray(result.hints)),
        posterior=result.posterior | misfit,  # type: ignore[operator]
        runs=jnp.concatenate([result.runs, said.runs.astype(outputs.dtype)]),  # type: ignore[list-item]
    )
