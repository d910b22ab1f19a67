"""From a run and its final measurements to its `Result`."""

import dataclasses

import jax.numpy as jnp

from jspsa._core import magnitudes
from jspsa._core.types import Array
from jspsa._measuring.ledger import as_losses
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._step.diagnosis import diagnose
from jspsa._step.fitting import with_fit
from jspsa._step.run import Run


def conclude(job: TracedJob, run: Run, values: Array, made: Array, unfinished: Array) -> Result:
    """The result, from those of the final `values` that were `made`. A run that could go on is `unfinished`."""
    losses = as_losses(values, job.landscape.observations)
    good = jnp.isfinite(losses) & made
    count, spent = jnp.sum(good, dtype=jnp.int32), jnp.sum(made, dtype=jnp.int32)
    fun, stderr = _mean(jnp.where(good, losses, 0), good)
    result = Result(
        x=job.space.feasible(run.x),
        fun=fun,
        fun_stderr=stderr,
        fun_evals=count,
        nfev=run.nfev + spent,
        nit=run.nit,
        failures=run.failures + spent - count,
        status=jnp.where(run.status == Status.RUNNING.code, unfinished, run.status),
        diagnosis=jnp.zeros((), jnp.int32),
    )
    result = dataclasses.replace(result, **diagnose(job, run, result))
    return result if job.landscape.observations is None else with_fit(job, run, result, values, good)


def _mean(losses: Array, good: Array) -> tuple[Array, Array]:
    """The mean and its standard error, for a loss of any size."""
    unit, n = magnitudes.unit(losses), jnp.sum(good, dtype=losses.dtype)
    losses = losses * (1 / unit)
    mean = jnp.sum(losses) / n
    return unit * mean, unit * jnp.sqrt(jnp.sum(jnp.where(good, losses - mean, 0) ** 2) / (n * (n - 1)))
