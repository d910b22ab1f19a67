"""A run in which a worker gets a new point as soon as it is free."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jspsa._engines.host.engine import HostEngine
from jspsa._losses.host_function import Calls, under_way
from jspsa._losses.response import unwrap
from jspsa._problem.job import Job
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._storage.table import Use

_NEGLIGIBLE = 0.01  # the share of its time that a worker may spend waiting for us
_UNSEEN = 0.05  # the share of the budget that may still be out when `x` is settled, so that its measuring can begin


class AsynchronousEngine(HostEngine):
    """It takes a step whenever a value has come back, and goes on serving the workers while that is computed.

    If steps are slow beside the calls, some rows are handed out ahead, to wait for the next worker that is free. They
    wait in the executor's own queue where they can, which spares a cluster's workers the way here and back.
    """

    def __init__(self, given: Job) -> None:
        available = unwrap(given.loss).workers() if given.is_black_box else 0  # type: ignore[attr-defined]
        if available == 0:
            raise ValueError("`asynchronous` needs workers. Give the loss as `jspsa.blackbox(loss, executor=pool)`.")
        super().__init__(given)
        self.job.require_archive("asynchronous")
        if self.job.records("fun"):
            raise ValueError('With `asynchronous`, `record` cannot name "fun", which would hold up each step.')
        self._workers = self.job.costs.workers or available
        if not self._workers:
            raise ValueError("`asynchronous` cannot tell how many workers the executor has. Give the method `workers`.")
        self._can_queue = self._workers == available  # otherwise the executor would begin more calls than `workers`
        self._calls: list[Calls] = []
        self._sent: set[int] = set()
        self._ahead, self._arrived, self._began, self._active_at = 1, 0, math.nan, time.monotonic()

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        self.stepper.final_batch(self.budget.final_capacity)  # compiled before any worker waits for it
        with under_way() as self._calls:
            yield

    def advance(self, until: int) -> None:
        """One step at most."""
        wanted = self._workers + self._ahead - len(self.waiting)
        if len(offered := self.offer(wanted)) == 0 and self._is_nearly_spent():
            self.begin(self.stepper.run, len(self._unfinished()))
            return
        self._serve()
        if len(self.waiting) and not 0 < len(offered) < wanted and not len(self.table.arrived(self.table.open)):
            while len(self.waiting) and not self._serve():
                pass
        began = time.monotonic()
        self.take_step(self._serve)
        now = time.monotonic()
        during = (now - began) * self._arrived / max(now - self._began, 1e-9)  # the arrivals that a step lasts for
        self._ahead = min(math.ceil(2 * during) + 1, self._workers) if during > _NEGLIGIBLE * self._workers else 0

    def finish(self, unfinished: Status, final_evals: int) -> Result:
        if unfinished is not Status.INTERRUPTED:
            if self.look("status")["status"] != Status.BUDGET:
                self.table.write({"id": np.array(self._unsent(), int), "use": Use.DROPPED})
            self._plan_final(final_evals)
            while len(self.hand_out()):
                self._serve()
        return super().finish(unfinished, 0)

    def _is_nearly_spent(self) -> bool:
        """Whether the whole budget is handed out, and the last step has seen enough of it."""
        evals, unseen = self.budget.limits.evals, len(self._unfinished())
        is_out = self.stepper.count("nfev")[0] + unseen >= evals
        return bool(is_out and self.budget.final_evals and len(self.waiting) and unseen <= _UNSEEN * evals)

    def _unsent(self) -> list[Any]:
        return [row for row in self.waiting.tolist() if row not in self._sent]

    def _serve(self) -> int:
        """Take what has come back, give the free workers their rows, and return how many came. With none, pause."""
        out = len(self.waiting)
        for calls in list(self._calls):
            if not calls.poll(0):
                self._calls.remove(calls)
        unsent, now = self._unsent(), time.monotonic()
        arrived, free = out - len(self.waiting), self._workers - len(self.waiting) + len(unsent)
        if rows := unsent if self._can_queue else unsent[:free]:
            self._sent.update(rows)
            self._began = now if math.isnan(self._began) else self._began
            for row in rows:
                self._calls.extend(self.caller.start(self.table, np.array([row])))  # type: ignore[arg-type]
        if arrived or rows:
            self._arrived, self._active_at = self._arrived + arrived, now
        else:
            time.sleep(min(max(0.001, _NEGLIGIBLE * (now - self._active_at)), 0.05))
        return arrived
