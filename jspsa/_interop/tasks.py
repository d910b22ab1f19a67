"""Running a batch of calls, here or on an executor, with retries and a timeout."""

import collections
import contextlib
import functools
import queue
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from typing import Any, NamedTuple

from jspsa._core.settings import carrier
from jspsa._interop.dask import DaskWorkers, is_dask
from jspsa._interop.processes import ProcessWorkers, is_process_pool
from jspsa._interop.workers import RESUME, Late, Task, Workers, with_deadline
from jspsa._losses.host_function import Calls, Garbled, InTurn


class Policy(NamedTuple):
    executor: Executor | None
    retries: int
    timeout: float | None
    catch: tuple[type[Exception], ...]


class Tasks(NamedTuple):
    """`count` calls. `task(i)` builds one, and `finished(i, value)` or `failed(i, cause)` is told how it ended."""

    task: Callable[[int], Task]
    count: int  # type: ignore[assignment]
    finished: Callable[[int, Any], None]
    failed: Callable[[int, str], None]


def launch(tasks: Tasks, policy: Policy) -> Calls:
    """Hand the calls to the executor, or with none, keep them to be made in turn."""
    executor = policy.executor
    if executor is not None:
        kind = DaskWorkers if is_dask(executor) else ProcessWorkers if is_process_pool(executor) else Workers
        return _OnExecutor(tasks, policy, kind(executor, policy.timeout))

    def call(task: Task) -> Any:
        if policy.timeout is None:
            return task()
        return Late.check(with_deadline(policy.timeout)(functools.partial(carrier(), task)), policy.timeout)

    def make(index: int) -> None:
        for _ in range(policy.retries + 1):
            try:
                value = call(tasks.task(index))
            except Exception as own:  # noqa: BLE001  (`_give_up` raises it, unless it is to be caught)
                error = own
                continue
            try:
                return tasks.finished(index, value)
            except Garbled as garbled:
                error = garbled
        return _give_up(tasks, policy, index, error)

    return InTurn(make, tasks.count)


def _give_up(tasks: Tasks, policy: Policy, index: int, error: BaseException) -> None:
    if isinstance(error, Late):
        tasks.failed(index, str(error))
    elif isinstance(error, policy.catch):
        words = " ".join(str(error).split())
        tasks.failed(index, f"raised {type(error).__name__}{': ' if words else ''}{words[:200]}")
    else:
        raise error


class _Try(NamedTuple):
    index: int  # type: ignore[assignment]
    retries: int
    alone: bool = False  # it may have killed a worker, which only a run with no other call beside it can show


class _OnExecutor(Calls):
    def __init__(self, tasks: Tasks, policy: Policy, workers: Workers) -> None:
        self._tasks, self._policy, self._workers = tasks, policy, workers
        self._unsent = collections.deque(_Try(index, policy.retries) for index in range(tasks.count))
        self._out: dict[Future[Any], _Try] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._stopped = False
        self._refusal: BaseException | None = None
        self._exit: SystemExit | None = None
        try:
            self._send()
        except BaseException as error:  # noqa: BLE001  (`poll` raises it, so that those sent before it are not lost)
            self._refusal = error

    def poll(self, seconds: float) -> bool:
        if self._refusal is not None:
            error, self._refusal = self._refusal, None
            raise error
        self._send()
        with contextlib.suppress(queue.Empty):
            self._settle(self._ended.get(timeout=min(seconds, self._workers.tick)))
        while not self._ended.empty():
            self._settle(self._ended.get())
        for future, late in self._workers.overdue(self._out):
            self._lost(self._forget(future), late)
        if self._exit is not None and not self._out:
            raise self._exit
        return bool(self._out or self._unsent)

    def stop(self) -> None:
        self._stopped = True
        self._unsent.clear()
        for future in self._workers.withdraw(list(self._out)):
            self._forget(future)

    def abandon(self) -> None:
        self._stopped = True
        self._unsent.clear()
        for future in [future for future in self._out if not future.done()]:
            self._forget(future)
        for future in list(self._out):
            with contextlib.suppress(Exception, KeyboardInterrupt):  # Ctrl-C reaches a pool's processes too
                self._settle(future)

    def _send(self) -> None:
        while self._unsent and self._workers.admits(self._unsent[0].alone):
            attempt = self._unsent[0]
            future = self._workers.submit(self._tasks.task(attempt.index), attempt.alone)
            self._out[future] = self._unsent.popleft()
            future.add_done_callback(self._ended.put)

    def _forget(self, future: Future[Any]) -> _Try:
        self._workers.forget(future)
        return self._out.pop(future)

    def _settle(self, future: Future[Any]) -> None:
        if future not in self._out:  # it was given up
            return
        index = self._out[future].index
        error = CancelledError("The executor cancelled a measurement.") if future.cancelled() else future.exception()
        if error is None:
            try:
                self._tasks.finished(index, self._workers.value(future))
            except (Late, Garbled) as failure:
                self._lost(self._forget(future), failure)
            except Exception:
                self._forget(future)
                raise
            else:
                self._forget(future)  # only now, so that Ctrl-C cannot come between and lose the value
        elif self._stopped:
            self._forget(future)
        else:
            self._recover(future, error)

    def _recover(self, future: Future[Any], error: BaseException) -> None:
        """Tell a call's own failure from the executor's, which is never a failed measurement."""
        try:
            suspects = self._workers.diagnose(future, error, self._tasks.task(self._out[future].index))
        finally:
            attempt = self._forget(future)
        if suspects is None:
            self._lost(attempt, error)
        elif future not in suspects:
            self._unsent.append(attempt)
        elif len(suspects) > 1:
            self._unsent.appendleft(attempt._replace(alone=True))
        else:
            death = type(error)("A worker process died during a call, as after a crash or for lack of memory.")
            death.add_note(
                f"To go on past such calls, give `blackbox` `retries` or `catch=BrokenProcessPool`. {RESUME}"
            )
            self._lost(attempt._replace(alone=True), death)

    def _lost(self, attempt: _Try, error: BaseException) -> None:
        if isinstance(error, SystemExit):  # `wait_for` would take it for a signal to leave at once
            self._exit = error
            self.stop()
        elif not attempt.retries or not isinstance(error, Exception):
            _give_up(self._tasks, self._policy, attempt.index, error)
        elif not self._stopped:
            self._unsent.appendleft(attempt._replace(retries=attempt.retries - 1))
