"""A run on the host between two steps: it lays out the batches of the next, a stage at a time, and then takes it."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core.types import Tree
from jspsa._engines.engine import BAD_START, tolerating_nan
from jspsa._engines.host import packing
from jspsa._engines.host.batch import Batch
from jspsa._engines.host.replay import Attempt, Replay
from jspsa._problem.budget import Limits
from jspsa._problem.cache import Cache
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._step.run import Run

_replays = Cache()


@contextlib.contextmanager
def host_scope() -> Iterator[None]:
    """Bookkeeping keeps float64, and stays on the CPU. The user's own functions run outside this."""
    with jax.enable_x64(True), tolerating_nan(), jax.default_device(_cpu()):
        yield


@functools.cache
def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` leaves it out
        return None


class _Step(NamedTuple):
    """All that a step changes, in one value, so that Ctrl-C never finds it half updated."""

    attempt: np.ndarray  # a packed `Attempt`, into which the batches write their values
    batches: dict[str, Batch]  # those that have been laid out, by their number
    layout: tuple[np.ndarray, list[Any]] | None = None  # a packed `Replayed`, and the spans of this step's batches
    stages: int = 0  # how many have been laid out


class Stepper:
    def __init__(self, job: TracedJob, limits: Limits) -> None:
        self.program, self._limits = _replays.get(lambda: Replay(job), job), limits
        self._spans = self.program.spans.following
        # Copies, since JAX may hold a NumPy array of the user's in another precision.
        copies = [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in jax.tree.leaves(job)]
        self._inputs = jax.device_put(copies, _cpu())
        run, started_well = jax.device_get(self.program.start(self._inputs))
        if not np.all(started_well):
            raise ValueError(BAD_START)
        self.begin(run)

    @property
    def batches(self) -> dict[str, Batch]:
        return self._step.batches

    @property
    def run(self) -> Run:
        return packing.unpack(self._spans.run, self._step.attempt)

    def field(self, name: str) -> Tree:
        return packing.unpack(getattr(self._spans.run, name), self._step.attempt)

    def count(self, name: str) -> list[float]:
        """A field of whole numbers, for each replicate. This is quicker than `field`."""
        return self._step.attempt[getattr(self._spans.run, name).slice].tolist()

    def begin(self, run: Run) -> None:
        told = [np.full(span.shape, np.nan) for span in self._spans.told]
        self._step = _Step(packing.pack(Attempt(run, self._limits, told), np), {})

    def adopt(self, stored: dict[str, Batch]) -> bool:
        """Go on with stored batches, if they are those that the step wants. In format 1 they have only `values`."""
        views = {name: self._values(int(name)) for name in stored if int(name) < len(self._spans.told)}
        if any(name not in views or views[name].size != batch.values.size for name, batch in stored.items()):
            return False
        for name, view in views.items():
            view[...] = stored[name].values.reshape(view.shape)
        layout = self._replay()
        wanted = {name: self._batch(int(name), layout) for name in stored}
        if not all(batch.keys is None or batch.is_within(wanted[name]) for name, batch in stored.items()):
            self.begin(self.run)
            return False
        for name, batch in stored.items():
            if batch.keys is not None:
                same = np.array_equal(batch.wanted, wanted[name].wanted)
                self.batches[name] = batch._replace(values=wanted[name].values) if same else wanted[name]
        return True

    def stage(self) -> dict[str, Batch]:
        """The batches of the first stage that still waits for a value. Empty once the step can be taken."""
        while True:
            step, stages = self._step, self.program.stages
            names = map(str, stages[step.stages - 1] if step.stages else ())
            current = {name: step.batches[name] for name in names if name in step.batches}
            if any(batch.waiting().size for batch in current.values()):
                return current
            if step.stages == len(stages):
                return {}
            # A later stage depends on the values that have come in since the last replay.
            layout = self._replay() if current or step.layout is None else step.layout
            batches = dict(step.batches)
            for index in stages[step.stages]:
                batch, stored = self._batch(index, layout), batches.get(str(index))
                if np.count_nonzero(batch.wanted) and not (stored and np.array_equal(stored.wanted, batch.wanted)):
                    batches[str(index)] = batch
            self._step = _Step(step.attempt, batches, layout, step.stages + 1)

    def take_step(self, with_row: bool) -> dict[str, Tree]:
        """Take the step once no stage waits, and return its row of the history."""
        replayed, spans = self._replay()[0], self.program.spans
        attempt = replayed[: self._spans.told[-1].slice.stop].copy()
        self._step = _Step(attempt, {}, (replayed, spans.next_batches))
        return packing.unpack(spans.row, replayed) if with_row else {}

    def final_batch(self, capacity: int) -> Batch:
        """Room for the measurements for `fun`, none of them told."""
        with host_scope():
            probes = jax.device_get(self.program.final_batch(self._inputs, self.run, capacity))
        return Batch.of(probes, np.full(probes.values.shape, np.nan))

    def conclude(self, values: Any, made: Any, unfinished: Any) -> Result:
        with host_scope():
            result = jax.device_get(self.program.conclude(self._inputs, self.run, values, made, unfinished))
        return jax.tree.map(lambda leaf: np.array(leaf)[()], result)

    def _replay(self) -> tuple[np.ndarray, list[Any]]:
        # The inputs keep this on the CPU, and a narrower scope than the whole one saves a tenth of a cheap step.
        with host_scope() if jax.debug_nans.value or jax.debug_infs.value else jax.enable_x64(True):
            return np.asarray(self.program.replay(self._inputs, self._step.attempt)), self.program.spans.batches

    def _values(self, index: int) -> np.ndarray:
        span = self._spans.told[index]
        return self._step.attempt[span.slice].reshape(span.shape)

    def _batch(self, index: int, layout: tuple[np.ndarray, list[Any]]) -> Batch:
        return Batch.of(packing.unpack(layout[1][index], layout[0]), self._values(index))
