"""Where a black box is called."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jspsa._core.types import Array, Loss, Tree
from jspsa._losses.host_function import HostFunction, Reader
from jspsa._losses.loss import call
from jspsa._losses.response import Response, unwrap
from jspsa._measuring.archive import DONE
from jspsa._problem.start import split_data
from jspsa._problem.traced import Traced, trace
from jspsa._problem.traced_job import TracedJob
from jspsa._storage.table import Table, state_of


class Caller:
    """Makes the measurements of a table.

    Attributes:
        cause: Why the latest call failed, if it did not simply return NaN.
        on_told: Called with what has just been written to the table.
    """

    def __init__(self, job: TracedJob, reshape: Callable[[Response], TracedJob]) -> None:
        """`reshape` gives the job for another response, when the first good measurement has shown its shape."""
        self._job, self._reshape = job, reshape
        self._traces: dict[int, Traced] = {}
        self._readers: dict[int, Reader] = {}
        self.cause: str | None = None
        self.on_told: Callable[[dict[str, Any]], None] = lambda rows: None

    def own_function(self, batch: int) -> Loss | None:
        """What that batch measures, unless it is the loss."""
        return self._job.functions[batch] if 0 <= batch < len(self._job.functions) else None

    def is_loss(self, batches: np.ndarray) -> np.ndarray:
        return ~np.isin(batches, [index for index, own in enumerate(self._job.functions) if own])

    def response(self, batch: int) -> Response:
        return Response() if self.own_function(batch) else self._job.response

    def start(self, table: Table, ids: np.ndarray) -> Iterator[Callable[[], None]]:
        """Send off these rows, a batch at a time. Give this to `wait_for`."""
        batches = table.get("batch", ids)
        for batch in dict.fromkeys(batches.tolist()):
            yield self._start(table, ids[batches == batch], batch)

    def _start(self, table: Table, ids: np.ndarray, batch: int) -> Callable[[], None]:
        job, own, response = self._job, self.own_function(batch), self.response(batch)
        points, keys = points_of(table, ids, 2 if own else response.points), table.get("key", ids)
        function = own or unwrap(job.given.loss)

        def told(index: Any, values: Any, cause: str | None = None) -> None:
            table.write(rows := outcome(self.response(batch), np.atleast_1d(ids[index]), values))
            self.cause = cause or self.cause
            self.on_told(rows)

        if isinstance(function, HostFunction):
            if id(function) not in self._readers:  # a resumed run has seen good outputs already
                done = table.get("batch", table.where(table.ids, state=DONE))
                proven = any(self.own_function(index) is own for index in set(done.tolist()))
                self._readers[id(function)] = Reader(response.read if own else self._read, proven)
            read = self._readers[id(function)]
            return function.start(tuple(map(job.complete, points)), keys, job.given.extras, told, read)
        return functools.partial(told, slice(None), self._evaluate(function, response, points, keys))

    def _read(self, returned: Any, batch: tuple[int, ...]) -> np.ndarray:
        if (shown := self._job.response.as_returned(returned, batch)) is not self._job.response:
            self._job = self._reshape(shown)
        return self._job.response.read(returned, batch)

    def _evaluate(self, function: Loss, response: Response, points: tuple[Tree, ...], keys: np.ndarray) -> np.ndarray:
        """A JAX function beside a black box, as when only the fidelity of QN-SPSA is one, in the user's precision."""
        extras, complete_extras = split_data(self._job.given.extras)

        def measure(points: tuple[Tree, ...], words: Array, extras: list[Any]) -> Array:
            key, points = jax.random.wrap_key_data(words, impl="threefry2x32"), tuple(map(self._job.complete, points))
            return call(function, points, key, complete_extras(extras), response.traced)

        if id(function) not in self._traces:
            self._traces[id(function)] = trace(measure, *jax.tree.map(lambda leaf: leaf[0], (points, keys)), extras)
        return np.asarray(_measure_batch(self._traces[id(function)], points, keys, extras), float)


def points_of(table: Table, ids: np.ndarray, count: int) -> tuple[Tree, ...]:
    return tuple(table.get(name, ids) for name in "xy"[:count])


def outcome(response: Response, ids: np.ndarray, values: Any) -> dict[str, Any]:
    """What to write in the table when these rows have come back."""
    rows = np.empty((len(ids), *response.shape))
    rows[...] = values
    columns = response.columns(rows)
    return columns | {"id": ids, "state": state_of(columns["value"])}


@jax.jit
def _measure_batch(function: Traced, points: tuple[Tree, ...], keys: Array, extras: list[Any]) -> Array:
    return jax.vmap(function, (0, 0, None))(points, keys, extras)
