"""The driver for measurements that are made elsewhere."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.checks import warn
from jspsa._core.keys import integer_seeds
from jspsa._core.types import Loss, Method, PathLike, Tree
from jspsa._engines.host.batch import Batch
from jspsa._engines.host.engine import HostEngine
from jspsa._losses.host_function import without_gaps
from jspsa._losses.loss import Difference
from jspsa._losses.misfit import misfit
from jspsa._methods.auto import auto
from jspsa._methods.gauss_newton import gauss_newton
from jspsa._problem.domain import Domain
from jspsa._problem.functions import StandIn
from jspsa._problem.job import Job, Recorded, Recording, Stopping, Supervision, fixed_path, or_default
from jspsa._problem.start import is_pandas
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._supervise.checkpoint import Checkpoint, as_begun


class AskTell:
    """Optimize with measurements that you make yourself, in a lab or a batch queue.

    With the same key and values it makes the same run as `minimize`, whose arguments it takes. The last batch is the
    measurement for `fun`. With `checkpoint=path` every `tell` is saved, and the same call resumes from the file in any
    process, even between `ask` and `tell`. The fidelity of `qnspsa` is called here, and is not asked for.

    Args:
        difference: Ask for two batches of points, and be told the first's loss less the second's, as after games
            between two settings.
        data: Fit a simulator, as `fit` does: `tell` takes its outputs, and the default method is `gauss_newton`.
        sigma: The standard deviation of `data`.

    Examples:
        >>> import jspsa
        >>> run = jspsa.AskTell([0.0, 0.0], jspsa.spsa(a=0.3, c=0.1), key=0, steps=100)
        >>> while not run.done:
        ...     points = run.ask()
        ...     run.tell([((x - 1) ** 2).sum() for x in points])
        >>> run.result().x.round(1).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        x0: Tree,
        method: Method | None = None,
        *,
        key: Any,
        steps: int | None = None,
        max_evals: int | None = None,
        lower: Tree = None,
        upper: Tree = None,
        scale: Tree = None,
        integer: Tree = None,
        log: Tree = None,
        maximize: bool = False,
        extras: Mapping[str, Any] | None = None,
        xtol: float | None = None,
        gtol: float | None = None,
        target: float | None = None,
        patience: int = 3,
        final_evals: int | None = None,
        record: Recorded = None,
        every: int = 1,
        checkpoint: PathLike | None = None,
        difference: bool = False,
        data: Tree = None,
        sigma: Tree = None,
    ) -> None:
        stopping = Stopping(steps, max_evals, final_evals, xtol, gtol, target, patience)
        job = Job(
            loss=_stand_in(checks.flag("difference", difference), data, sigma),
            x0=x0,
            method=or_default(method, auto if data is None else gauss_newton, stopping),
            key=key,
            domain=Domain(lower, upper, scale, integer, log),
            stopping=stopping,
            recording=Recording(record, every),
            supervision=Supervision(checkpoint=checkpoint),
            maximize=maximize,
            extras=extras,
        )
        self._engine = HostEngine(as_begun(job))
        path = job.supervision.checkpoint
        self._checkpoint = None if path is None else Checkpoint(path, self._engine).open()

    @property
    def done(self) -> bool:
        """Whether there is nothing left to measure."""
        return not self._pending()

    def ask(self) -> Tree:
        """The points to measure next, as NumPy arrays stacked on a leading axis; with `difference`, a pair of those.

        They stay the same until each has been told.
        """
        points = tuple(map(self._engine.prepared.complete, self._handed_out()[0]))
        return points if len(points) == 2 else points[0]

    @property
    def seeds(self) -> np.ndarray:
        """An integer seed for each asked point. With `paired=True` the two sides of a difference have the same."""
        return integer_seeds(self._handed_out()[1])

    @property
    def waiting(self) -> list[int]:
        """The indices of the asked points that have no value yet."""
        return _waiting(self._pending())

    def tell(self, values: Any, indices: Any = None) -> None:
        """Give the values of the asked points, with NaN for a measurement that failed. An error leaves all as it was.

        Args:
            values: One for each point, in order. With `data`, the outputs, stacked or in a list.
            indices: Which points they belong to, if not all: any of `waiting`, in any order, or a single one.
        """
        batches, engine = self._open_batches(), self._engine
        size = sum(int(batch.wanted.sum()) for batch in batches.values())
        chosen = np.arange(size) if indices is None else _checked_indices(indices, size)
        if indices is None and _is_reordered(values):
            warn("`values` is read in its order, but its index has another. Sort it, or give `indices=values.index`.")
        values = self._read(values, chosen.shape, "`ask()`" if indices is None else "`indices`")
        if not engine.asked:
            raise ValueError("These points have not been asked for, so `values` cannot be theirs. Call `ask()` first.")
        if again := sorted(set(chosen.ravel().tolist()) - set(_waiting(batches))):
            raise ValueError(
                f"The points {again} have been told already. Nothing was recorded; give the others with `indices`, "
                "which `waiting` lists."
            )
        places = [(batch, row) for batch in batches.values() for row in np.flatnonzero(batch.wanted)]
        places = [places[index] for index in chosen.ravel()]
        try:
            for (batch, row), value in zip(places, values, strict=True):
                batch.tell(row, value)
            engine.asked = any(batch.waiting().size for batch in batches.values())
            if self._checkpoint:
                self._checkpoint.save()
        except BaseException:
            for batch, row in places:
                batch.values[row] = np.nan
            engine.asked = True
            raise

    def result(self) -> Result:
        """The result. Before the end it is the result so far, with no `fun`."""
        self._pending()
        return self._engine.finish(Status.RUNNING, 0)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint now. To load it, make the same `AskTell` with `checkpoint=path`."""
        path, waits, asked = fixed_path("path", path), not self.done, self._engine.asked
        self._engine.asked = waits  # the file cannot learn of a later `ask`
        try:
            Checkpoint(path, self._engine, resume=False).save()
        finally:
            self._engine.asked = asked

    def __getstate__(self) -> tuple[Any, ...]:
        return self._engine.prepared.job, self._engine.snapshot()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        job, snapshot = state
        self._engine = HostEngine(job)
        self._engine.restore(snapshot)
        path = job.supervision.checkpoint
        self._checkpoint = None if path is None else Checkpoint(path, self._engine, resume=False)

    def _pending(self) -> dict[str, Batch]:
        """The batches that wait for `tell`. Functions of the method's own are measured on the way to them."""
        engine = self._engine
        while stage := engine.pending():
            asked = {name: batch for name, batch in stage.items() if engine.caller.function(name) is None}
            if any(batch.waiting().size for batch in asked.values()):
                return asked
            engine.caller.measure(stage, engine.on_values)
        return {}

    def _open_batches(self) -> dict[str, Batch]:
        if not (batches := self._pending()):
            raise ValueError("The run is done, and asks for nothing more. Check `done`, and read `result()`.")
        return batches

    def _handed_out(self) -> tuple[tuple[Tree, ...], np.ndarray]:
        """The asked points and their keys, once the checkpoint knows that they are out."""
        parts = [batch.select(np.flatnonzero(batch.wanted)) for batch in self._open_batches().values()]
        if not self._engine.asked:
            self._engine.asked = True
            try:
                if self._checkpoint:
                    self._checkpoint.save()
            except BaseException:
                self._engine.asked = False
                raise
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def _read(self, values: Any, shape: tuple[int, ...], source: str) -> np.ndarray:
        """`values` with a row for each index."""
        size = int(np.prod(shape))
        if self._engine.job.value_shape:
            return self._engine.caller.read(values, shape).reshape(size, *self._engine.job.value_shape)
        wanted = f"`values` must be {size} real numbers, one for each point of {source}, with NaN for a failure"
        try:
            array = np.atleast_1d(without_gaps(values)).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"{wanted}, not {values!r}.") from None
        if array.shape != (size,):
            raise ValueError(f"{wanted}, but it has shape {array.shape}. Nothing was recorded; tell again.")
        return array


def _stand_in(difference: bool, data: Tree, sigma: Tree) -> Loss:
    if data is None and sigma is not None:
        raise ValueError("`sigma` is the standard deviation of `data`. Give that too, or leave `sigma` out.")
    if data is not None and difference:
        raise ValueError("`data` needs a simulator's outputs, and `difference` has none. Leave one of them out.")
    loss = StandIn(seeded=True)
    return Difference(loss) if difference else loss if data is None else misfit(loss, data, sigma)


def _waiting(batches: dict[str, Batch]) -> list[int]:
    told = [batch.told[batch.wanted] for batch in batches.values()]
    return np.flatnonzero(~np.concatenate(told)).tolist() if told else []


def _is_reordered(values: Any) -> bool:
    """Whether it is a pandas object whose index has the points' numbers in another order."""
    if not is_pandas(values):
        return False
    labels, in_order = list(values.index), list(range(len(values)))
    return labels != in_order and set(labels) == set(in_order)


def _checked_indices(indices: Any, size: int) -> np.ndarray:
    chosen = np.asarray(list(indices) if isinstance(indices, set | Iterator) else indices)
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(f"`indices` must be whole numbers, such as some of `waiting`, not {indices!r}.")
    if np.any((chosen < 0) | (chosen >= size)) or len(np.unique(chosen)) < chosen.size:
        raise ValueError(f"`indices` must be distinct numbers from 0 to {size - 1}, not {chosen.tolist()}.")
    return chosen.astype(int)
