"""What jspsa needs to know of any executor: which calls have begun, which are late, and whose fault an error is."""

import contextvars
import copy
import dataclasses
import functools
import pickle
import threading
import time
import weakref
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeAlias

from jspsa._core.settings import carrier

Task: TypeAlias = "functools.partial[Any]"

RESUME = "With `checkpoint`, every value so far is saved, and the same call resumes the run."
_PATIENCE = 10  # for this many timeouts, and at least this many seconds, calls wait for an executor that runs none


class Late(Exception):
    """A call was given up. Its text is the cause of the failed measurement."""

    @classmethod
    def after(cls, timeout: float) -> "Late":
        return cls(f"timed out after {timeout:g} s")

    @classmethod
    def check(cls, values: list[Any], timeout: float) -> Any:
        """The value that a function from `with_deadline` returned."""
        if not values:
            raise cls.after(timeout)
        return values[0]


def with_deadline(timeout: float) -> Callable[[Callable[[], Any]], list[Any]]:
    """A function that makes a call and returns `[value]`, or `[]` if it is late.

    It names nothing of jspsa's, so a Dask worker can run it without importing JAX.
    """

    def run(call: Callable[[], Any]) -> list[Any]:
        future: Future[Any] = Future()

        def attempt() -> None:
            try:
                future.set_result(call())
            except BaseException as error:  # noqa: BLE001  (it is raised again in the waiting thread)
                future.set_exception(error)

        # A daemon, so that a call that hangs cannot block the exit. Dask and NumPy keep settings in the context.
        thread = threading.Thread(target=contextvars.copy_context().run, args=(attempt,), daemon=True)
        thread.start()
        thread.join(min(timeout, threading.TIMEOUT_MAX))
        return [future.result()] if future.done() else []

    return run


def copying() -> Callable[[Callable[[], Any]], Any]:
    """A function that makes a call and copies its output, which the thread's next call may refill. Dask can send it."""

    def run(call: Callable[[], Any]) -> Any:
        output = call()
        try:
            return copy.deepcopy(output)
        except Exception:  # noqa: BLE001  (an object may refuse with any error)
            return output

    return run


@dataclasses.dataclass
class _OnThread:
    """A task for a thread of this process. Another process gets the bare task, and can only send back a copy."""

    task: Task
    carried: Callable[..., Any]

    def __call__(self) -> Any:
        return self.carried(copying(), self.task)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self.task,)


@dataclasses.dataclass
class Load:
    """What one executor is doing. It outlives a batch, since batches share workers and a late call keeps its own."""

    out: dict[Future[Any], bool] = dataclasses.field(default_factory=dict)  # in order, with whether it must run alone
    abandoned: list[Future[Any]] = dataclasses.field(default_factory=list)
    active_at: float = 0.0  # when a call was last seen to run or end
    stalled: bool = False  # whether calls have been given up since then
    lock: Any = dataclasses.field(default_factory=threading.RLock)
    # For each call that was lost when a worker died, the calls that were running then.
    suspects: dict[Future[Any], list[Future[Any]]] = dataclasses.field(default_factory=dict)


_loads: weakref.WeakKeyDictionary[Executor, Load] = weakref.WeakKeyDictionary()


class Workers:
    """One batch's view of an executor whose futures say when they are running."""

    def __init__(self, executor: Executor, timeout: float | None) -> None:
        self.executor, self.timeout = executor, timeout
        self.tick = 0.05 if timeout is None else min(0.05, timeout / 10)  # seconds between looks at the clock
        self.load = _loads.setdefault(executor, Load()) if type(executor).__hash__ is not None else Load()
        self._carried = carrier()
        self._began: dict[Future[Any], float] = {}
        self._sent_at = self._looked_at = time.monotonic()

    def admits(self, alone: bool) -> bool:
        """Whether a call may be sent now. One that must run alone is the only one out."""
        with self.load.lock:
            return not self.load.out or not (alone or next(iter(self.load.out.values())))

    def submit(self, task: Task, alone: bool) -> Future[Any]:
        with self.load.lock:
            try:
                future = self.send(task)
            except Exception as error:
                self._refuse_if_unusable(error, task)
                raise
            self.load.out[future], self._sent_at = alone, time.monotonic()
        return future

    def send(self, task: Task) -> Future[Any]:
        return self.executor.submit(_OnThread(task, self._carried))

    def value(self, future: Future[Any]) -> Any:
        return future.result()

    def running(self) -> list[Future[Any]]:
        return [future for future in self.load.out if future.running()]

    def withdraw(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        """Cancel those that have not begun, and return them."""
        return [future for future in futures if future.cancel()]

    def forget(self, future: Future[Any]) -> None:
        """Take a call off the books, whether it has ended or is given up."""
        with self.load.lock:
            self.load.out.pop(future, None)
            self.load.suspects.pop(future, None)
            self._began.pop(future, None)
            if future.done() and not future.cancelled():
                self.load.active_at, self.load.stalled = time.monotonic(), False
            elif not future.cancel():
                self.load.abandoned = [*(old for old in self.load.abandoned if not old.done()), future]

    def overdue(self, futures: Collection[Future[Any]]) -> Iterator[tuple[Future[Any], Late]]:
        """Those that have run for too long. A call's clock stands while it is queued, unless the queue is stuck."""
        now, load = time.monotonic(), self.load
        if self.timeout is None or now - self._looked_at < self.tick:
            return
        self._looked_at = now
        with load.lock:
            running = self.running()
        if running:
            load.active_at, load.stalled = now, False
        for future in running:
            if future in futures and now - self._began.setdefault(future, now) > self.timeout and not future.done():
                yield future, Late.after(self.timeout)
        patience = self.timeout if load.stalled else _PATIENCE * max(self.timeout, 1)
        if now - max(load.active_at, self._sent_at) > patience:
            load.stalled = True
            for future in [future for future in futures if not future.done()]:
                yield future, Late("timed out with no worker free, as when all are held by calls that hang")

    def diagnose(self, future: Future[Any], error: BaseException, task: Task) -> Collection[Future[Any]] | None:
        """None if `error` is the call's own. If a worker died and the executor goes on, the calls that may be to blame.

        An executor that cannot go on, or cannot be sent the function, raises.
        """
        self._refuse_if_unusable(error, task)
        return None

    def _refuse_if_unusable(self, error: BaseException, task: Task) -> None:
        if isinstance(error, BrokenExecutor) and self.is_broken():
            error.add_note(f"The executor is broken, and jspsa cannot replace it. Give `blackbox` a new one. {RESUME}")
            raise error
        if self.could_not_send(error, task):
            raise TypeError(
                f"The function of the `blackbox`, or one of its `extras`, cannot be pickled for the `executor` "
                f"({type(error).__name__}: {str(error)[:200]}). Define the function at the top level of a module that "
                "the workers can import, and open files and connections inside it. Or use a `ThreadPoolExecutor`."
            ) from error

    def is_broken(self) -> bool:
        """Whether a `BrokenExecutor` is this one's. A simulator may have a pool of its own."""
        try:
            self.executor.submit(int)
        except RuntimeError:
            return True
        return False

    def could_not_send(self, error: BaseException, task: Task) -> bool:
        """Whether `error` came from pickling the call. Executors report that as if the call had raised it."""
        if type(self.executor) is ThreadPoolExecutor:
            return False
        try:
            pickle.dumps(task)
        except Exception as own:  # noqa: BLE001  (an object may refuse with any error)
            return isinstance(error, pickle.PickleError) or (type(own), str(own)) == (type(error), str(error))
        return False
