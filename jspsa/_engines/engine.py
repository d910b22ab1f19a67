"""What the supervising loop needs of a run in progress, whether its loss is compiled or called from the host."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks, trees
from jspsa._core.devices import uncommitted
from jspsa._core.types import Tree
from jspsa._measuring.recipe import name_of
from jspsa._problem.budget import Budget
from jspsa._problem.job import COUNTERS
from jspsa._problem.start import labels_of
from jspsa._problem.traced import Traced, trace
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._step.recording import no_points
from jspsa._step.run import Run, is_exhausted
from jspsa._storage.rows import Rows

BAD_START = (
    "`x0` drew a start that is NaN, infinite, outside the bounds, or not positive where `log` is set. "
    "Make it draw between `lower` and `upper`."
)


class Snapshot(NamedTuple):
    """What resuming needs, as NumPy arrays.

    Attributes:
        limits: The budget that stopped the replicates whose status says so. None if that is not known.
        points: Those that a compiled loop has recorded.
        table: The rows of a `Table`, on the host.
    """

    run: Run
    limits: Any
    history: dict[str, Tree]
    points: dict[str, Tree]
    table: Any = None


@contextlib.contextmanager
def driver_scope() -> Iterator[None]:
    """In a driver NaN stands for what failed, and infinity for no bound. It lays out its own work on the devices."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


class Engine(abc.ABC):
    """A run or study in progress.

    Attributes:
        tick: Steps taken by the replicates that are furthest along.
        running: Whether any replicate has a step left.
        longest_chunk: The most steps that one `advance` may take.
        copied_bytes: The size of what each `advance` copies, however few steps it takes.
    """

    tick: int = 0
    running: bool = True
    longest_chunk: int
    copied_bytes: int = 0
    spans_processes: bool = False

    def __init__(self, job: TracedJob, budget: Budget, run_shape: Run, row_shape: dict[str, Tree]) -> None:
        self.job, self.budget = job, budget
        self.lead = () if self.job.replicates is None else (self.job.replicates,)

        row, reduce = _shaped(row_shape, (*self.lead, 1)), job.given.recording.reduce
        self.row_bytes, self.rows = trees.nbytes(row), budget.most_steps // job.every if job.record else 0
        self._reduce = reduce and _reducer(reduce, row)
        self.reduce = self._reduce if job.record else None
        row, axis = (jax.eval_shape(self._reduce, row, 1), 0) if self._reduce else (row, len(self.lead))
        remedy = "Record less, raise `every`, or give a study a `reduce` function."
        checks.fits_in_memory(f"A history of {self.rows:,} rows", self.rows * trees.nbytes(row), remedy)
        if job.at_evals is not None:  # each replicate carries its own, whatever `reduce` does
            size = len(job.at_evals) * (self.row_bytes + (job.replicates or 1) * trees.nbytes(run_shape.x))
            checks.fits_in_memory("The rows of `at_evals`", 2 * size, "Give fewer counts, or use `every`.")
        self.history = Rows(_empty(row, axis), axis)

        block = _shaped(jax.eval_shape(no_points, self.job, run_shape.x) if self.job.points else {}, self.lead)
        self.points, self.points_bytes = Rows(_empty(block, len(self.lead)), len(self.lead)), trees.nbytes(block)
        if block:
            per_step = block["nit"].shape[-1]
            most = min(budget.most_steps * per_step, int(budget.limits.evals)) + budget.final_evals
            remedy = 'Leave "points" out of `record`, or give a smaller budget.'
            checks.fits_in_memory(f"A record of {most:,} points", most * self.points_bytes // per_step, remedy)

    @abc.abstractmethod
    def scope(self) -> contextlib.AbstractContextManager[None]:
        """JAX's settings for the engine's own work."""

    @abc.abstractmethod
    def advance(self, until: int) -> None:
        """Take steps until `tick` is `until`, or no replicate is running."""

    @abc.abstractmethod
    def look(self, *fields: str) -> dict[str, Any]:
        """Fields of the `Run`, as NumPy values."""

    def working(self) -> contextlib.AbstractContextManager[None]:
        """What must surround all calls of `advance`, and the `finish` after them."""
        return contextlib.nullcontext()

    def has_work(self) -> bool:
        """Whether anything is left that a checkpoint would have to keep."""
        return self.running

    @property
    def version(self) -> tuple[int, ...]:
        """It changes whenever a snapshot would, but for the values of rows that were out."""
        return (self.tick,)

    @property
    def saved_up_to(self) -> tuple[int, int]:
        """The arguments for a `snapshot` of only what changes from now on."""
        return len(self.history), len(self.points)

    @abc.abstractmethod
    def snapshot(self, rows: int = 0, points: int = 0) -> Snapshot:
        """It leaves out the first `rows` of the history, and the first `points`."""

    @abc.abstractmethod
    def restore(self, snapshot: Snapshot) -> None: ...

    @abc.abstractmethod
    def finish(self, unfinished: Status, final_evals: int) -> Result:
        """The result, after that many measurements for `fun`. A replicate that could go on is `unfinished`."""

    def _revived(self, snapshot: Snapshot) -> Run:
        """The stored run, in which replicates that their budget stopped may go on if it has grown."""
        run, old, new = snapshot.run, snapshot.limits, self.budget.limits
        revives = (run.status == Status.BUDGET) & (old is None or (new.evals > old[1]) | (run.nit >= old[0]))
        return run._replace(status=np.where(revives, Status.RUNNING.code, run.status))

    def _can_step(self, run: Run) -> Any:
        return (run.status == Status.RUNNING) & ~is_exhausted(self.job, run, self.budget.limits)

    def _complete(self, result: Result, history: dict[str, Tree], points: dict[str, Tree]) -> Result:
        job = self.job.given
        if (counts := self.job.at_evals) is not None:
            with self.scope():
                history = self._reduce(result.history, len(counts)) if self._reduce else result.history
            history = jax.device_get(history) if self.job.on_host else history
        if self.job.costs.checks and not self.spans_processes:
            self.job.check_point(jax.tree.map(lambda leaf: leaf[(0,) * len(self.lead)], result.x))
        return dataclasses.replace(
            result,
            x=self.job.complete(result.x),
            history=history,
            points=points or None,
            reduced=job.recording.reduce is not None,
            labels=labels_of(job.x0),
            method=name_of(job.method),
            outputs=self.job.response.names if points else None,
        )


def _shaped(tree: Tree, lead: tuple[int, ...]) -> Tree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((*lead, *leaf.shape), leaf.dtype), tree)


def _empty(tree: Tree, axis: int) -> Tree:
    return jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:axis], 0, *leaf.shape[axis + 1 :]), leaf.dtype), tree)


def _reducer(reduce: Callable[[Any], Tree], row: dict[str, Tree]) -> Callable[[Tree, Any], dict[str, Tree]]:
    """The function that takes the replicates' axis out of the first so many of rows shaped (replicates, rows, ...)."""

    def reduce_row(row: dict[str, Tree]) -> dict[str, Tree]:
        greatest = lambda leaf: jnp.max(leaf, axis=0)
        return {name: jax.tree.map(greatest if name in COUNTERS else reduce, tree) for name, tree in row.items()}

    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((leaf.shape[0], *leaf.shape[2:]), leaf.dtype), row)
    return jax.tree_util.Partial(_reduce_rows, uncommitted(trace(reduce_row, one)))


@jax.jit
def _reduce_rows(reduce_row: Traced, rows: dict[str, Tree], count: Any) -> dict[str, Tree]:
    """A short chunk leaves most of its buffer empty, and quantiles of that would take longer than its steps."""

    def reduced(index: Any) -> Tree:
        return reduce_row(jax.tree.map(lambda leaf: leaf[:, index], rows))

    def fill(index: Any, filled: Tree) -> Tree:
        return jax.tree.map(lambda leaf, row: leaf.at[index].set(row), filled, reduced(index))

    blank = _shaped(jax.eval_shape(reduced, 0), (jax.tree.leaves(rows)[0].shape[1],))
    return jax.lax.fori_loop(0, count, fill, jax.tree.map(jnp.zeros_like, blank))
