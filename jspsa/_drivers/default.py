"""The method of a job: the user's, the one that began its stored run, or the default."""

import dataclasses
import functools
from collections.abc import Callable

from jspsa._compat.runs import as_begun
from jspsa._core import trees
from jspsa._core.types import Method
from jspsa._losses.response import response_of, unwrap
from jspsa._methods.auto import auto
from jspsa._methods.gauss_newton import gauss_newton
from jspsa._methods.surrogate import surrogate
from jspsa._problem.job import Job
from jspsa._problem.start import shapes_of
from jspsa._supervise.checkpoint import stored_notes

_DEFAULTS: dict[str, Callable[..., Method]] = {"auto": auto, "gauss_newton": gauss_newton, "surrogate": surrogate}
_MOST_PARAMETERS, _MOST_EVALS = 12, 500  # up to which `surrogate` was measured to win, at a cost that is bearable


def with_method(job: Job, *, fits: bool = False) -> Job:
    """With no method, a step stands for two measurements."""
    notes, method, stopping = stored_notes(job.supervision.checkpoint), job.method, job.stopping
    if method is None:
        if stopping.max_evals is None and stopping.steps is None:
            raise ValueError("There is no budget. Give `max_evals`, the number of measurements that you can afford.")
        if stopping.max_evals is None:
            stopping = dataclasses.replace(stopping, max_evals=2 * stopping.steps, steps=None)  # type: ignore[operator]
        # A file that names no method is from before there was a choice.
        usual = gauss_newton if fits else surrogate if not notes and _suits_surrogate(job) else auto
        make = _DEFAULTS.get(notes.get("method name", ""), usual)
        if job.asynchronous and job.is_black_box:
            make = functools.partial(make, workers=unwrap(job.loss).workers() or None)  # type: ignore[attr-defined]
        method = make(stopping.max_evals)
    return dataclasses.replace(job, method=as_begun(method, notes), stopping=stopping)


def _suits_surrogate(job: Job) -> bool:
    response, stopping = response_of(job.loss), job.stopping
    if job.earlier is not None or job.asynchronous or response.constraints:
        return True
    reads_auto = stopping.gtol is not None or any(s in ("gradient", "state") for s in job.recording.sources.values())
    if reads_auto or not job.is_black_box or job.replicates or response.points == 2 or stopping.steps:
        return False
    return stopping.max_evals <= _MOST_EVALS and trees.size(shapes_of(job.x0)) <= _MOST_PARAMETERS  # type: ignore[operator]
