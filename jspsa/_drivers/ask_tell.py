"""The driver for measurements that are made elsewhere."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.types import Loss, Method, PathLike, Tree
from jspsa._drivers.default import with_method
from jspsa._drivers.earlier import Earlier, with_earlier
from jspsa._engines.host.caller import outcome, points_of
from jspsa._engines.host.engine import HostEngine
from jspsa._losses.host_function import without_gaps
from jspsa._losses.labels import by_point
from jspsa._losses.misfit import misfit
from jspsa._losses.response import difference as as_difference
from jspsa._problem.functions import StandIn
from jspsa._problem.job import Job, Recorded, fixed_path
from jspsa._results.result import Result
from jspsa._results.status import Status
from jspsa._supervise.checkpoint import Checkpoint, save_copy

_DONE = "The run is done, and asks for nothing more. Check `done`, and read `result()`."


class AskTell:
    """Optimize with measurements that you make yourself, in a lab or a batch queue.

    With the same key and values it makes the same run as `minimize`, whose arguments it takes. The last batch is the
    measurement for `fun`. With `checkpoint=path` every `tell` is saved, and the same call resumes from the file in any
    process, even between `ask` and `tell`. The fidelity of `qnspsa` is called here, and is not asked for.

    Args:
        difference: Ask for two batches of points, and be told the first's loss less the second's, as after games
            between two settings.
        data: Fit a simulator, as `fit` does: `tell` takes its outputs, and the default method is `gauss_newton`.
        sigma: The noise of `data`. Like `covariance` and `prior` it is as for `fit`.

    Examples:
        >>> import jspsa
        >>> run = jspsa.AskTell([0.0, 0.0], jspsa.spsa(a=0.3, c=0.1), key=0, steps=100)
        >>> while not run.done:
        ...     points = run.ask()
        ...     run.tell([((x - 1) ** 2).sum() for x in points])
        >>> run.result().x.round(1).tolist()
        [1.0, 1.0]
    """

    _untold: np.ndarray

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
        covariance: Any = None,
        prior: Tree = None,
        earlier: Earlier = None,
        projection: Callable[[Tree], Tree] | None = None,
    ) -> None:
        loss = _stand_in(checks.flag("difference", difference), data, sigma=sigma, covariance=covariance, prior=prior)
        job = Job.of(locals(), loss=loss)
        self._open(with_method(with_earlier(job), fits=data is not None))

    def _open(self, job: Job, snapshot: Any = None) -> None:
        self._engine = engine = HostEngine(job)
        if snapshot is not None:
            engine.restore(snapshot)
        path = job.supervision.checkpoint
        self._checkpoint = None if path is None else Checkpoint(path, engine)
        if self._checkpoint and self._checkpoint.may_be_out and engine.has_work():
            engine.hand_out()
        self._take(engine.stage_out())

    @property
    def done(self) -> bool:
        """Whether there is nothing left to measure."""
        with self._current():
            return not self._count_wanted()

    def ask(self, n: int | None = None) -> Tree:
        """The points to measure next, as NumPy arrays stacked on a leading axis; with `difference`, a pair of those.

        They stay the same until each has been told.

        Args:
            n: Ask for this many new points instead, whatever is still out, and tell them by their `ids`. There are
                fewer, or none, when the rest of the run waits for those that are out.
        """
        with self._current():
            self._hand_out() if n is None else self._hand_out_more(checks.whole("n", n))
            job = self._engine.job
            points = tuple(map(job.complete, points_of(self._engine.table, self._asked, job.response.points)))
        return points if len(points) == 2 else points[0]

    @property
    def ids(self) -> np.ndarray:
        """A number for each point of the last `ask`, which no other point of the run has."""
        return self._asked.copy()

    @property
    def seeds(self) -> np.ndarray:
        """An integer seed for each asked point. With `paired=True` the two sides of a difference have the same."""
        with self._current():
            if not self._untold.any() and not self._in_parts:
                self._hand_out()
            return self._engine.table.get("seed", self._asked).astype(np.int64)

    @property
    def waiting(self) -> list[int]:
        """The indices of the asked points that have no value yet."""
        with self._current():
            if self._untold.any() or self._in_parts:
                return np.flatnonzero(np.isin(self._asked, self._engine.waiting)).tolist()
            return list(range(self._count_wanted()))

    def tell(self, values: Any, indices: Any = None, *, ids: Any = None) -> None:
        """Give the values of the asked points, with NaN for a measurement that failed. An error leaves all as it was.

        Args:
            values: One for each point, in order. With `data`, the outputs, stacked or in a list. Whole numbers in
                a pandas index name the points.
            indices: Which points they belong to, if not all: any of `waiting`, in any order, or a single one.
            ids: Or their `ids`, from any `ask`. One that was told already is ignored if its value is the same.
        """
        if ids is not None and indices is not None:
            raise ValueError("`indices` and `ids` both say which points the values belong to. Give one of them.")
        with self._current():
            if ids is None:
                ids, values = self._by_index(values, indices)
            else:
                given, ids = ids, _checked("ids", ids, self._engine.table.end, "the `ids` of an `ask`")
                values = self._read(by_point(values, ids, beside=given), ids.shape, "`ids`")
            rows = self._news(outcome(self._engine.job.response, ids.ravel(), values))
            if self._checkpoint:
                self._checkpoint.told(rows, sync=True)
            self._engine.table.write(rows)
            self._untold = self._untold & ~np.isin(self._asked, ids)
            if self._checkpoint:  # so that a reader of the file finds the step taken; the values are safe already
                with contextlib.suppress(OSError):
                    has_work = self._engine.has_work()
                    self._checkpoint.save_changes(sync=False) if has_work else self._checkpoint.close(self.result())

    def result(self) -> Result:
        """The result. Before the end it is the result so far, with no `fun`."""
        with self._current():
            self._count_wanted()
            return self._engine.finish(Status.RUNNING, 0)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint now. To load it, make the same `AskTell` with `checkpoint=path`."""
        path = fixed_path("path", path)
        with self._current():
            if (
                not self._untold.any() and not self._in_parts and self._count_wanted()
            ):  # the file cannot learn of a later `ask`
                self._hand_out()
        if path != self._engine.job.given.supervision.checkpoint:
            save_copy(path, self._engine)
        elif self._checkpoint:
            self._checkpoint.save()

    def __getstate__(self) -> tuple[Any, ...]:
        return self._engine.job.given, self._engine.snapshot(), self._asked, self._untold, self._in_parts

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._open(*state[:2])
        self._asked, self._untold, self._in_parts = state[2:]

    def _current(self) -> contextlib.AbstractContextManager[None]:
        return self._checkpoint.current() if self._checkpoint else contextlib.nullcontext()

    def _take(self, ids: np.ndarray, in_parts: bool = False) -> None:
        """Indices mean these points until each has been told here, whatever others do with the file."""
        self._asked, self._untold, self._in_parts = ids, np.isin(ids, self._engine.waiting), in_parts

    def _count_wanted(self) -> int:
        """How many points wait for `tell`, or for `ask`. Functions of the method's own are measured on the way."""
        engine = self._engine
        while engine.has_work():
            if count := engine.count_wanted():
                return count
            engine.measure(engine.hand_out())
        return 0

    def _hand_out(self) -> None:
        if not self._count_wanted():
            raise ValueError(_DONE)
        self._engine.hand_out()
        if self._checkpoint:
            self._checkpoint.save_changes()
        self._take(self._engine.stage_out())

    def _hand_out_more(self, count: int) -> None:
        engine = self._engine
        engine.job.require_archive("ask(n)")
        if not self._count_wanted():
            raise ValueError(_DONE)
        first = engine.table.end
        while (wanted := first + count - engine.table.end) > 0:
            if engine.running and engine.has_news():
                engine.take_step()
            if not len(engine.offer(wanted)):
                break
        if self._checkpoint:
            self._checkpoint.save_changes()
        self._take(np.arange(first, engine.table.end), in_parts=True)

    def _by_index(self, values: Any, indices: Any) -> tuple[np.ndarray, np.ndarray]:
        is_out = self._untold
        if not (size := len(is_out) if is_out.any() else self._count_wanted()):
            raise ValueError(_DONE)
        chosen = np.arange(size) if indices is None else _checked("indices", indices, size, "`waiting`")
        values = by_point(values, chosen, beside=indices)
        values = self._read(values, chosen.shape, "`ask()`" if indices is None else "`indices`")
        if not is_out.any():
            raise ValueError("These points have not been asked for, so `values` cannot be theirs. Call `ask()` first.")
        if again := sorted(chosen.ravel()[~is_out[chosen.ravel()]].tolist()):
            raise ValueError(
                f"The points {again} have been told already. Nothing was recorded; give the others with `indices`, "
                "which `waiting` lists."
            )
        return self._asked[chosen], values

    def _news(self, rows: dict[str, Any]) -> dict[str, Any]:
        """Those of `rows` that are out. The others must have the values that they had."""
        table, response = self._engine.table, self._engine.job.response
        is_out = np.isin(rows["id"], self._engine.waiting)
        told = jax.tree.map(lambda column: column[~is_out & np.isin(rows["id"], table.ids)], rows)
        old, new = response.values(table.outcomes(told["id"])), response.values(told)
        differs = ((old != new) & ~(np.isnan(old) & np.isnan(new))).any(tuple(range(1, old.ndim)))
        if differs.any():
            raise ValueError(
                f"The ids {told['id'][differs].tolist()} have been told already, with other values. Nothing was "
                "recorded; leave them out."
            )
        return jax.tree.map(lambda column: column[is_out], rows)

    def _read(self, values: Any, shape: tuple[int, ...], source: str) -> np.ndarray:
        """`values` with a row for each index."""
        size = int(np.prod(shape))
        if (response := self._engine.job.response).shape:
            return response.read(values, shape).reshape(size, *response.shape)
        wanted = f"`values` must be {size} real numbers, one for each point of {source}, with NaN for a failure"
        try:
            array = np.atleast_1d(without_gaps(values)).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"{wanted}, not {values!r}.") from None
        if array.shape != (size,):
            raise ValueError(f"{wanted}, but it has shape {array.shape}. Nothing was recorded; tell again.")
        return array


def _stand_in(difference: bool, data: Tree, **of_fit: Any) -> Loss:
    if data is None and (name := next((name for name, given in of_fit.items() if given is not None), None)):
        raise ValueError(f"`{name}` belongs to a fit of `data`. Give that too, or leave `{name}` out.")
    if data is not None and difference:
        raise ValueError("`data` needs a simulator's outputs, and `difference` has none. Leave one of them out.")
    loss = StandIn(seeded=True)
    return as_difference(loss) if difference else loss if data is None else misfit(loss, data, **of_fit)


def _checked(name: str, given: Any, size: int, source: str) -> np.ndarray:
    chosen = np.asarray(list(given) if isinstance(given, set | Iterator) else given)
    if chosen.ndim > 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(f"`{name}` must be whole numbers, such as some of {source}, not {given!r}.")
    if np.any((chosen < 0) | (chosen >= size)) or len(np.unique(chosen)) < chosen.size:
        raise ValueError(f"`{name}` must be distinct numbers from 0 to {size - 1}, not {chosen.tolist()}.")
    return chosen.astype(int)
