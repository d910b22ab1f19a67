"""A run on the host between two steps. It shows the batches of the next, is told their answers, and takes it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jspsa._core.devices import outside_mesh
from jspsa._core.memory import release_freed
from jspsa._core.types import Tree
from jspsa._engines.engine import BAD_START, driver_scope
from jspsa._engines.host.replay import Attempt, Replay, pack, unpack
from jspsa._measuring.archive import Archive
from jspsa._problem.budget import Limits
from jspsa._problem.cache import Cache
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Measurements
from jspsa._results.result import Result
from jspsa._step.run import Run

_LARGE_BYTES = 2**24
_replays = Cache()


@contextlib.contextmanager
def host_scope() -> Iterator[None]:
    """Bookkeeping keeps float64, and stays on the CPU. The user's own functions run outside this."""
    with outside_mesh(), jax.enable_x64(True), driver_scope(), jax.default_device(_device()):
        yield


def _device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `JAX_PLATFORMS` leaves it out
        if (device := jax.local_devices()[0]).platform == "gpu":
            return device
    raise RuntimeError(
        f"A black box and `AskTell` keep their books in float64 on the CPU, but JAX has only {device.platform!r}. "
        f"Add the CPU: set JAX_PLATFORMS={device.platform},cpu, or leave that variable out."
    )


class Position(NamedTuple):
    """A packed `Attempt`, and once they are known, the batches of its step: their spans, and a packed `Replayed`."""

    attempt: np.ndarray
    batches: tuple[list[Any], np.ndarray] | None = None


class Stepper:
    def __init__(self, job: TracedJob, limits: Limits) -> None:
        self.program, self._limits = _replays.get(lambda: Replay(job), job), limits
        self._spans = self.program.spans.following
        # Copies, since JAX may hold a NumPy array of the user's in another precision.
        copies = [np.array(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in jax.tree.leaves(job)]
        self._inputs = jax.device_put(copies, _device())
        run, started_well = jax.device_get(self.program.start(self._inputs))
        if not np.all(started_well):
            raise ValueError(BAD_START)
        self.begin(run)
        self._compiled: Any = self.program.replay
        if self.position.attempt.nbytes > _LARGE_BYTES:  # compiling frees a third of a gigabyte, in pieces too small
            self._compiled = self._compiled.lower(self._inputs, self.position.attempt).compile()
            release_freed()

    @property
    def run(self) -> Run:
        return unpack(self._spans.run, self.position.attempt)

    def field(self, name: str) -> Tree:
        return unpack(getattr(self._spans.run, name), self.position.attempt)

    def count(self, name: str) -> np.ndarray:
        """A field of whole numbers, as a float for each replicate. This is quicker than `field`."""
        return self.position.attempt[getattr(self._spans.run, name).slice]

    def begin(self, run: Run) -> None:
        told = jax.tree.map(lambda span: np.zeros(span.shape), self._spans.told)
        self.position = Position(pack(Attempt(run, self._limits, told), np))

    def answer(self, index: int) -> Any:
        """The arrays in which to write what came back for a batch, with a leading axis of replicates."""

        def view(span: Any) -> np.ndarray:
            return self.position.attempt[span.slice].reshape(span.shape if self.program.lead else (1, *span.shape))

        told = self._spans.told[index]
        return Archive._make(map(view, told)) if isinstance(told, Archive) else view(told)

    def batches(self, indices: list[int], anew: bool) -> list[Measurements]:
        """Some of the step's. Those that depend on the answers to others have to be found `anew`."""
        attempt, spans = self.position.attempt, self.program.spans
        if anew:
            self.position = Position(attempt, (spans.batches, self._replay(attempt)))
        elif self.position.batches is None:
            staying = attempt.copy()
            staying[self._spans.stays.slice] = True
            self.position = Position(attempt, (spans.next_batches, self._replay(staying)))
        spans, vector = self.position.batches  # type: ignore[misc]
        return [unpack(spans[index], vector) for index in indices]

    def following(self, with_row: bool, meanwhile: Callable[[], Any] | None) -> tuple[Position, dict[str, Tree]]:
        """Where the step leads with these answers, and its row of the history."""
        replayed, spans = self._replay(self.position.attempt, meanwhile), self.program.spans
        replayed = replayed.copy()  # to write the answers in
        position = Position(replayed[: len(self.position.attempt)], (spans.next_batches, replayed))
        return position, unpack(spans.row, replayed) if with_row else {}

    @host_scope()
    def final_batch(self, capacity: int) -> Measurements:
        return jax.device_get(self.program.final_batch(self._inputs, self.run, capacity))

    @host_scope()
    def recalled(self, run: Run) -> Run:
        """`run`, whose archive is in the user's units, as the method has it."""
        return jax.device_get(self.program.recall(self._inputs, run))

    @host_scope()
    def conclude(self, values: Any, made: Any, unfinished: Any) -> Result:
        result = jax.device_get(self.program.conclude(self._inputs, self.run, values, made, unfinished))
        return jax.tree.map(lambda leaf: np.array(leaf)[()], result)

    def _replay(self, attempt: np.ndarray, meanwhile: Callable[[], Any] | None = None) -> np.ndarray:
        # The inputs keep this on the CPU, and a narrower scope than the whole one saves a tenth of a cheap step.
        is_usual = not (jax.debug_nans.value or jax.debug_infs.value) and jax.sharding.get_abstract_mesh().empty
        with jax.enable_x64(True) if is_usual else host_scope():
            replayed = self._compiled(self._inputs, attempt)
        while meanwhile and not replayed.is_ready():
            meanwhile()
        return np.asarray(replayed)
