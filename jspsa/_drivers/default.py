"""The method of a job: the user's, the one that began its stored run, or the default."""

import dataclasses
from collections.abc import Callable

from jspsa._compat.runs import as_begun
from jspsa._core.types import Method
from jspsa._methods.auto import auto
from jspsa._methods.gauss_newton import gauss_newton
from jspsa._problem.job import Job
from jspsa._supervise.checkpoint import stored_notes

_DEFAULTS: dict[str, Callable[..., Method]] = {"auto": auto, "gauss_newton": gauss_newton}


def with_method(job: Job, *, fits: bool = False) -> Job:
    """With no method, a step stands for two measurements."""
    notes, method, stopping = stored_notes(job.supervision.checkpoint), job.method, job.stopping
    if method is None:
        if stopping.max_evals is None and stopping.steps is None:
            raise ValueError("There is no budget. Give `max_evals`, the number of measurements that you can afford.")
        if stopping.max_evals is None:
            stopping = dataclasses.replace(stopping, max_evals=2 * stopping.steps, steps=None)  # type: ignore[operator]
        usual: Callable[..., Method] = gauss_newton if fits else auto
        method = _DEFAULTS.get(notes.get("method name", ""), usual)(stopping.max_evals)
    return dataclasses.replace(job, method=as_begun(method, notes), stopping=stopping)
