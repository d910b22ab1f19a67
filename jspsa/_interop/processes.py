"""A `ProcessPoolExecutor`, which one dead worker breaks for good, and which calls queued work running.

It has no public way to tell its size or to start again, so its constructor's arguments are read back from it.
"""

from collections.abc import Collection
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from jspsa._interop.workers import RESUME, Task, Workers

_ARGUMENTS = ("max_workers", "mp_context", "initializer", "initargs", "max_tasks_per_child")


def is_process_pool(executor: Executor) -> bool:
    """Whether it is one that can be started again. Any other is treated as executors in general are."""
    readable = all(hasattr(executor, f"_{name}") for name in (*_ARGUMENTS, "broken"))
    return isinstance(executor, ProcessPoolExecutor) and readable


class ProcessWorkers(Workers):
    executor: Any

    def send(self, task: Task) -> Future[Any]:
        try:
            return self.executor.submit(task)
        except BrokenProcessPool:
            self._restart(task)
            return self.executor.submit(task)

    def running(self) -> list[Future[Any]]:
        # Workers take calls in order, so those beyond the first few only wait in the pipe.
        held = sum(not future.done() for future in self.load.abandoned)
        return super().running()[: max(self.executor._max_workers - held, 0)]

    def diagnose(self, future: Future[Any], error: BaseException, task: Task) -> Collection[Future[Any]] | None:
        with self.load.lock:
            if isinstance(error, BrokenProcessPool) and self.executor._broken:
                self._restart(task)
            if future in self.load.suspects:
                return self.load.suspects[future]
        return super().diagnose(future, error, task)

    def _restart(self, task: Task) -> None:
        """Start the pool again in place, so that its owner's `with` still ends it."""
        pool = self.executor
        ProcessPoolExecutor.shutdown(pool)  # once this returns, every call that was out has its error
        lost = [one for one in self.load.out if one.done() and not one.cancelled() and _is_casualty(one)]
        lost = [future for future in lost if future not in self.load.suspects]
        self.load.suspects.update(dict.fromkeys(lost, lost[: pool._max_workers]))
        ProcessPoolExecutor.__init__(pool, **{name: getattr(pool, f"_{name}") for name in _ARGUMENTS})
        # A worker also dies of a function that it cannot import. This has one load the call without making it.
        if isinstance(pool.submit(callable, task).exception(), BrokenProcessPool):
            raise BrokenProcessPool(
                "The workers of the `executor` die before they can call the function: they cannot unpickle it, or "
                "cannot start. Define it at the top level of a module that they can import, not in a notebook, and "
                f"guard a script with `if __name__ == '__main__':`. Their own error is on standard error. {RESUME}"
            )


def _is_casualty(future: Future[Any]) -> bool:
    return isinstance(future.exception(), BrokenProcessPool)
