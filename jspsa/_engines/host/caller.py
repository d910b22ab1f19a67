"""Where a black box is called."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jspsa._engines.host.batch import Batch
from jspsa._engines.host.jax_function import JaxFunction
from jspsa._losses import loss
from jspsa._losses.host_function import HostFunction, read_values, wait_for, without_gaps
from jspsa._measuring.objective import unwrap
from jspsa._problem.prepare import Prepared

OnValues = Callable[[str, Any], None]


class Caller:
    """Makes a job's measurements. `cause` is why the latest call failed, if it did not simply return NaN."""

    def __init__(self, prepared: Prepared) -> None:
        self._prepared, self._observations = prepared, prepared.traced.landscape.observations
        self.cause: str | None = None
        self._jax_functions: dict[int, JaxFunction] = {}

    def function(self, name: str) -> Any:
        """What the batch of that name measures; None for the loss itself."""
        index, functions = name.rpartition(" ")[2], self._prepared.functions
        return functions[int(index)] if index.isdigit() and int(index) < len(functions) else None

    def read(self, value: Any, batch: tuple[int, ...]) -> np.ndarray:
        """What the loss returned, checked, as an array."""
        if self._observations is None:
            return read_values(value, batch)
        is_missing = np.ndim(value) == 0 if np.ma.isMaskedArray(value) else type(value).__name__ == "NAType"
        return self._observations.ravel(without_gaps(value) if is_missing else value, batch)

    def measure(self, batches: Mapping[str, Batch], on_values: OnValues) -> None:
        """Send off all that is waiting in `batches`, and then wait for it."""
        waiting = [(name, batch, rows) for name, batch in batches.items() if (rows := batch.waiting()).size]
        wait_for(self._start(*part, on_values) for part in waiting)

    def _start(self, name: str, batch: Batch, rows: np.ndarray, on_values: OnValues) -> Callable[[], None]:
        job, complete = self._prepared.job, self._prepared.complete
        points, keys = batch.select(rows)
        own = self.function(name)
        function = own or unwrap(job.loss)

        def told(index: Any, values: Any, cause: str | None = None) -> None:
            batch.tell(which := rows[index], values)
            self.cause = cause or self.cause
            on_values(name, which)

        if isinstance(function, HostFunction):
            read = read_values if own else self.read
            return function.start(tuple(map(complete, points)), keys, job.extras, told, read)
        if id(function) not in self._jax_functions:
            check: Any = loss.as_scalar if own or self._observations is None else self._observations.ravel
            self._jax_functions[id(function)] = JaxFunction(function, complete, job.extras, check)
        return functools.partial(told, slice(None), self._jax_functions[id(function)](points, keys))
