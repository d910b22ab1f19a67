"""A Dask client's executor, whose futures never say that they are running, and can be cancelled while they are.

What is sent to the workers is defined inside functions. It then travels by value, and they need not import jspsa.
"""

import functools
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from jspsa._interop.workers import Late, Task, Workers, copying, with_deadline


def is_dask(executor: Executor | None) -> bool:
    return any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)


def holds_future(value: Any) -> bool:
    """Whether `value` is a Dask future, or has one where Dask looks: in lists, tuples, sets and dicts."""
    if "distributed" not in sys.modules:
        return False
    if isinstance(value, dict | list | tuple | set):
        return any(map(holds_future, value.values() if isinstance(value, dict) else value))
    return isinstance(value, sys.modules["distributed"].Future)


def fetch(value: Any) -> Any:
    """`value` with the data in place of its Dask futures, for a call that is not made on the cluster."""
    if not holds_future(value):
        return value
    client = sys.modules["distributed"].futures_of(value)[0].client
    return client.gather(value)


class DaskWorkers(Workers):
    """The worker keeps a call's clock, and takes its next call after a late one: Dask would go on queueing for it."""

    executor: Any

    def __init__(self, executor: Executor, timeout: float | None) -> None:
        super().__init__(executor, timeout)
        self._keys: dict[Future[Any], str] = {}

    def send(self, task: Task) -> Future[Any]:
        # Dask swaps a future for its data only among the arguments. It rewrites those, so the rest stay out of sight.
        given = dict(enumerate(task.args)) | task.keywords
        scattered = {name: value for name, value in given.items() if holds_future(value)}
        plain = {name: value for name, value in given.items() if name not in scattered}
        key = f"jspsa-{uuid.uuid4().hex}"  # two calls at one point are two measurements
        call = _on_worker(key, task.func, len(task.args), plain, self.timeout)
        future = self.executor.submit(call, list(scattered), list(scattered.values()), key=key)
        self._keys[future] = key
        return future

    def value(self, future: Future[Any]) -> Any:
        return future.result() if self.timeout is None else Late.check(future.result(), self.timeout)

    def withdraw(self, futures: list[Future[Any]]) -> list[Future[Any]]:
        def bar_unless_begun(asked: set[str], dask_worker: Any) -> set[str]:
            """Dask would go on starting calls until the cancellations arrive, and drop their values."""
            states = ("executing", "long-running", "memory", "error")
            begun = asked & {key for key, task in dask_worker.state.tasks.items() if task.state in states}
            vars(dask_worker).setdefault("jspsa_withdrawn", set()).update(asked - begun)
            return begun

        try:
            answers = self.executor._client.run(bar_unless_begun, {self._keys[future] for future in futures})
            keys = set().union(*answers.values())
        except Exception:  # noqa: BLE001  (where the cluster cannot tell, any of them may have been paid for)
            return []
        return super().withdraw([future for future in futures if self._keys[future] not in keys])

    def could_not_send(self, error: BaseException, task: Task) -> bool:
        words = ("Could not serialize", "Error during deserialization")
        return isinstance(error, TypeError | RuntimeError) and any(word in str(error) for word in words)


def _on_worker(key: str, function: Any, count: int, plain: dict[Any, Any], timeout: float | None) -> Callable[..., Any]:
    """A call of `function`, whose first `count` arguments are named by their positions."""
    limited, copied = None if timeout is None else with_deadline(timeout), copying()

    def measure(names: list[Any], data: list[Any]) -> Any:
        from distributed import get_worker

        if key in getattr(get_worker(), "jspsa_withdrawn", ()):
            raise RuntimeError("The run has stopped, so this call was withdrawn.")
        keywords = plain | dict(zip(names, data, strict=True))
        call = functools.partial(function, *[keywords.pop(index) for index in range(count)], **keywords)
        return copied(call if limited is None else functools.partial(limited, call))

    return measure
