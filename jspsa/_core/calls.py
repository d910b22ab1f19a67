"""Calls of a host function that are under way, and waiting for several batches of them at once."""

import abc
from collections.abc import Callable, Iterable

_POLL_SECONDS = 0.05


class Calls(abc.ABC):
    """The calls of one batch. They report each value as it arrives, and only on the thread that polls them."""

    @abc.abstractmethod
    def poll(self, seconds: float) -> bool:
        """Report what has arrived, after waiting up to `seconds` for something. Return whether any call is left."""

    @abc.abstractmethod
    def stop(self) -> None:
        """Begin no further call. Those that have begun are paid for, so `poll` still waits for them."""

    @abc.abstractmethod
    def abandon(self) -> None:
        """Report what has arrived, and give up the rest."""

    def __call__(self) -> None:
        """Wait for this batch alone."""
        wait_for([self])


class InTurn(Calls):
    """`count` calls on the polling thread, one at each poll. `make(i)` makes one and reports it."""

    def __init__(self, make: Callable[[int], None], count: int = 1) -> None:
        self._make, self._next, self._count = make, 0, count

    def poll(self, seconds: float) -> bool:
        if self._next < self._count:
            self._next += 1
            self._make(self._next - 1)
        return self._next < self._count

    def stop(self) -> None:
        self._count = 0

    abandon = stop


def wait_for(batches: Iterable[Calls | Callable[[], None]]) -> None:
    """Poll every batch to its end. The first error is raised once all calls that had begun have been reported.

    Args:
        batches: A generator, so that those which it has started are waited for even if it fails to start another.
    """
    unfinished: list[Calls] = []
    try:
        try:
            for calls in batches:
                unfinished.append(calls if isinstance(calls, Calls) else InTurn(lambda _, wait=calls: wait()))  # type: ignore[misc]
            _poll_all(unfinished)
        except Exception:
            for calls in unfinished:
                calls.stop()
            _drain(unfinished)
            raise
    finally:
        for calls in unfinished:  # after Ctrl-C
            calls.abandon()


def _poll_all(unfinished: list[Calls]) -> None:
    while unfinished:
        # A batch that is left to wait would hold up the others, of which one may be making its calls on this thread.
        seconds = _POLL_SECONDS if len(unfinished) == 1 else 0.001
        # Calls on this thread keep their order, on which a simulator with a random state of its own depends.
        later = [calls for calls in unfinished if isinstance(calls, InTurn)][1:]
        unfinished[:] = [calls for calls in unfinished if calls in later or calls.poll(seconds)]


def _drain(unfinished: list[Calls]) -> None:
    while unfinished:
        try:
            _poll_all(unfinished)
        except Exception:  # noqa: BLE001  (the first error is the one to raise)
            continue
