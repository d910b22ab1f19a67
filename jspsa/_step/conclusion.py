"""From a run and its final measurements to its `Result`."""

import dataclasses

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._step.diagnosis import diagnose
from jspsa._step.fitting import with_posterior
from jspsa._step.recording import marked_history
from jspsa._step.run import Run


def conclude(job: TracedJob, run: Run, values: Array, made: Array, unfinished: Array) -> Result:
    """The result, from those of the final `values` that were `made`. A run that could go on is `unfinished`."""
    good = jnp.isfinite(job.response.loss(values)) & made
    count, spent = jnp.sum(good, dtype=jnp.int32), jnp.sum(made, dtype=jnp.int32)
    result = Result(
        x=job.space.feasible(run.x),
        fun_evals=count,
        nfev=run.nfev + spent,
        nit=run.nit,
        failures=run.failures + spent - count,
        status=jnp.where(run.status == Status.RUNNING.code, unfinished, run.status),
        diagnosis=jnp.zeros((), jnp.int32),
        history={} if run.marks is None else marked_history(job, run.marks),
        **job.response.summary(values, good),
    )
    result = dataclasses.replace(result, **diagnose(job, run, result))
    good &= result.fun_evals > 0  # none is at `x` if the run has gone back
    return result if job.posterior is None else with_posterior(job, run, result, values, good)
