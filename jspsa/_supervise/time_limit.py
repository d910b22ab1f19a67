"""Dividing `time_limit` between the steps and the measurements for `fun`."""

import math
import time

import numpy as np

from jspsa._engines.engine import Engine

_FINAL_SHARE = 0.1  # of the limit, as of a budget
_LEAST_FINAL_EVALS = 2  # for a standard error


class TimeLimit:
    """`final_evals` that the user named are all made. Those that a method chose for a black box are cut to fit."""

    def __init__(self, engine: Engine) -> None:
        job = engine.job.given
        self._engine, self._began = engine, time.monotonic()
        self._limit = math.inf if job.supervision.time_limit is None else float(job.supervision.time_limit)
        self._is_fixed = job.stopping.final_evals is not None
        self._seconds_each = 0.0
        self._counts = self._progress() if self._limit < math.inf else (0, 0)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def left_for_steps(self, steps_per_second: float) -> float:
        """The seconds in which further steps may begin, at the pace of the last."""
        if self._limit == math.inf:
            return math.inf
        (steps, nfev), self._counts = self._counts, self._progress()
        steps, nfev = self._counts[0] - steps, self._counts[1] - nfev
        self._seconds_each = max(steps, 1) / steps_per_second / max(nfev, 1)
        count = self._engine.budget.final_evals
        reserve = count * self._seconds_each
        if not self._is_fixed:
            reserve = min(reserve, max(_FINAL_SHARE * self._limit, _LEAST_FINAL_EVALS * self._seconds_each))
        # A compiled step is short, but its first chunk takes as long as the compiler.
        next_step = 1 / steps_per_second if self._engine.job.on_host else 0
        return self._limit - self.elapsed - next_step - (reserve if self._engine.job.on_host or steps > 1 else 0)

    def final_evals(self) -> int:
        count = self._engine.budget.final_evals
        if self._is_fixed or not self._seconds_each or not self._engine.job.on_host:
            return count
        return min(count, max(_LEAST_FINAL_EVALS, int((self._limit - self.elapsed) / self._seconds_each)))

    def _progress(self) -> tuple[int, int]:
        return self._engine.tick, int(np.max(self._engine.look("nfev")["nfev"]))
