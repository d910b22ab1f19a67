"""Functions that JAX does not trace: their calls under way, and how what they return is read."""

import abc
import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from jspsa._core.types import Tree
from jspsa._losses.labels import by_point
from jspsa._losses.loss import Signature, Wrapped, check_value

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
    with under_way() as unfinished:
        for calls in batches:
            unfinished.append(calls if isinstance(calls, Calls) else InTurn(lambda _, wait=calls: wait()))  # type: ignore[misc]
        _poll_all(unfinished)


@contextlib.contextmanager
def under_way() -> Iterator[list[Calls]]:
    """A list for unfinished calls. After an error those that have begun are waited for, but not after Ctrl-C."""
    unfinished: list[Calls] = []
    try:
        yield unfinished
    except Exception:
        for calls in unfinished:
            calls.stop()
        _drain(unfinished)
        raise
    finally:
        for calls in unfinished:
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


Read = Callable[[Any, tuple[int, ...]], np.ndarray]


class Garbled(ValueError, TypeError):
    """An output that cannot be read, from a function that has given a good one. It fails as if the call had raised."""


class Reader:
    """The `Read` of one run. Until that has seen a good output, a bad one is a mistake in the function."""

    def __init__(self, read: Read, proven: bool = False) -> None:
        self._read, self.proven = read, proven

    def __call__(self, value: Any, batch: tuple[int, ...]) -> np.ndarray:
        try:
            array = self._read(value, batch)
        except (TypeError, ValueError) as error:
            if not self.proven:
                raise
            raise Garbled(f"{error} Earlier outputs were good: `catch=ValueError` goes on past it.") from error
        self.proven = self.proven or bool(np.isfinite(array).any())
        return array


class Told(Protocol):
    def __call__(self, index: Any, values: Any, cause: str | None = None) -> None:
        """Take the values at `index` of a batch. NaN is a failure, and `cause` is a short phrase for its reason."""


class HostFunction(Wrapped):
    """A function that a driver calls between compiled steps."""

    def workers(self) -> int | None:
        """How many calls can run at once: 0 if they run on the polling thread, and None if that is not known."""
        return 0

    @abc.abstractmethod
    def takes(self, points: int) -> Signature:
        """What it takes after its points."""

    @abc.abstractmethod
    def start(
        self, points: tuple[Tree, ...], keys: np.ndarray, extras: Mapping[str, Any], told: Told, read: Read
    ) -> Callable[[], None]:
        """Send off a batch of stacked points, with the two words of each key. Give what it returns to `wait_for`.

        That calls `told` as each measurement comes in. `read(value, batch)` checks what one call returned,
        for a single point if `batch` is `()`, and makes it an array.
        """


def read_values(value: Any, batch: tuple[int, ...]) -> np.ndarray:
    """The `Read` of a scalar loss."""
    if isinstance(value, float) and not batch:
        return np.float64(value)  # type: ignore[return-value]
    value = without_gaps(by_point(value, range(batch[0]), "What the loss returned") if batch else value)
    with_aux = isinstance(value, tuple) and not batch  # NumPy's own error for `(loss, aux)` would not name the loss
    array = value if value is None or with_aux or isinstance(value, dict | str) else np.asarray(value)
    check_value(array, batch)
    return np.asarray(array, np.float64)


def without_gaps(value: Any) -> Any:
    """`value` with NaN for each masked entry and each pandas NA. `np.asarray` would read what a mask hides."""
    if value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", np.ma.masked):
        return np.nan
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(without_gaps, value))
    if hasattr(value, "isna"):
        value = np.asarray(value, object)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return without_gaps(value.tolist()) if isinstance(value, np.ndarray) and value.dtype == object else value
