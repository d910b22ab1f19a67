"""What a driver returns."""

import dataclasses
import functools
import operator
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.types import Array, Tree
from jspsa._results import display, message, posterior
from jspsa._results.loading import read_result
from jspsa._results.names import Labels, Names, constraint_names, flattened
from jspsa._results.status import Status
from jspsa._storage.encoding import rebuild
from jspsa._storage.file import File, Record
from jspsa._storage.rows import compacted


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of one run, or of a study, where every field has a leading axis of replicates.

    It is a pytree. `result[i]` is replicate i of a study; a slice or a mask selects several.

    Attributes:
        x: The parameters at the end, structured like `x0`.
        fun: The mean of fresh measurements at `x`. NaN if there was none, or all failed.
        fun_stderr: Its standard error. NaN with fewer than two measurements; see `final_evals`.
        fun_evals: How many measurements `fun` is the mean of.
        nfev: Measurements made, of every kind.
        nit: Steps taken.
        failures: Measurements that were not finite.
        status: A `Status` code: why the run ended.
        diagnosis: A `Diagnosis` code: a reason to distrust the answer.
        history: What `record` asked for, and `"nit"` and `"nfev"`, with a row for every `every` steps, or for each of
            `at_evals`.
        reduced: Whether `reduce` has taken the history's axis of replicates away.
        points: With `record="points"`, a row for every measurement: its "x", "value" (NaN if it failed), "seed", and
            "nit", the steps taken before it. A measurement of two points has "y" too, and a `misfit` the model's
            "output", flattened, and a `constrained` loss its "constraints". A black box under `surrogate` or
            `gauss_newton` has them anyway, up to 128 MiB. In a study, rows whose "nit" is -1 pad the replicates.
        x_stderr: After a `fit`, the standard error of each parameter, structured like `x`.
        x_covariance: Their covariance, in the order of `names`.
        fitted: For a `misfit`, the model's mean output at `x`, structured like the data.
        fitted_spread: The standard deviation of one run of the model there.
        at_bound: With bounds, -1 for each parameter that ends at or near its lower one, 1 for its upper, and else 0.
        constraints: For a `constrained` loss, the means of the fresh measurements at `x`, in their own structure.
        constraints_stderr: Their standard errors.
        method: The name of the method that ran, such as "auto". None for a chain.
    """

    x: Tree
    fun: Array
    fun_stderr: Array
    fun_evals: Array
    nfev: Array
    nit: Array
    failures: Array
    status: Array
    diagnosis: Array
    history: dict[str, Any] = dataclasses.field(default_factory=dict)
    reduced: bool = False
    points: dict[str, Any] | None = None
    x_stderr: Tree = None
    x_covariance: Array | None = None
    fitted: Tree = None
    fitted_spread: Tree = None
    at_bound: Tree = None
    constraints: Tree = None
    constraints_stderr: Tree = None
    method: str | None = None
    # What `message`, `names`, `x_interval`, the figures and `earlier` are made from.
    posterior: dict[str, Any] | None = None
    slices: dict[str, Any] | None = None
    runs: Array | None = None
    hints: Array | None = None
    labels: Labels = None
    outputs: Sequence[str] | None = None
    cause: str | None = None

    @property
    def success(self) -> Array:
        """False for a run that diverged, kept failing, was cut short or broke a constraint. A spent budget is fine."""
        ended = self.status < int(Status.RUNNING)
        return ended if (feasible := self.feasible) is None else ended & (feasible | (self.fun_evals == 0))

    @property
    def feasible(self) -> Array | None:
        """For a `constrained` loss, whether each of `constraints` is below zero or within two standard errors of it."""
        if self.constraints is None:
            return None
        kept = (~leaf.reshape(*np.shape(self.status), -1).any(axis=-1) for leaf in jax.tree.leaves(self._broken))
        return functools.reduce(operator.and_, kept, self.fun_evals > 0)

    @property
    def message(self) -> str:
        """Why the run ended, what looks wrong and what to change. For a study, a line for each outcome."""
        codes = np.stack(np.broadcast_arrays(self.status, self.diagnosis, 0 if self.hints is None else self.hints), -1)
        outcomes, counts = np.unique(codes.reshape(-1, 3), axis=0, return_counts=True)
        lines = [message.outcome(*each, cause=self.cause, method=self.method) for each in outcomes.tolist()]
        notes = self._notes_on_parameters(int(np.bitwise_or.reduce(outcomes[:, 2])))
        if self._axes:
            lines = [f"{counts[i]:,} of {counts.sum():,}: {lines[i]}" for i in np.argsort(-counts)]
            return "\n".join([*lines, *(f"In some: {note}" for note in notes)])
        cause = None if self.status == Status.FAILED.code else self.cause
        failed = [message.failed(int(self.failures), int(self.nfev), cause)] if self.failures else []
        return " ".join([*lines, *notes, *failed])

    @property
    def names(self) -> list[str]:
        """A name for each number in `x`, such as `rate` or `w[2]`, in the order of its flattened leaves."""
        return list(self._names)

    def to_pandas(self) -> Any:
        """A table with a column for each of `names`.

        One run has a row for each measurement, which needs `record="points"`. A study has a row for each replicate,
        and `result[i].to_pandas()` has the measurements of one.
        """
        if self._axes:
            fields = ("fun", "fun_stderr", "nfev", "nit", "failures", "success", "status", "diagnosis")
            columns = {name: getattr(self, name) for name in (*fields, *["feasible"] * (self.constraints is not None))}
            return display.of_replicates(self.names, self.x, self.x_stderr, columns)
        if self.points is None:
            raise ValueError('This run did not keep its measurements. Make it with `record="points"`.')
        return display.of_measurements(self.names, compacted(self.points))

    def fun_interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Student's interval for the true loss at `x`. It is exact for Gaussian noise, and needs `fun_evals` ≥ 2."""
        half = posterior.quantile(np.asarray(self.fun_evals) - 1.0, confidence) * np.asarray(self.fun_stderr)
        return np.asarray(self.fun) - half, np.asarray(self.fun) + half

    def x_interval(self, confidence: float = 0.95) -> tuple[Tree, Tree]:
        """The ends of an interval for each parameter, structured like `x` and inside the bounds.

        After `surrogate` it is for the minimizer, and after a fit for the truth. Under `log` it is symmetric in the
        logarithm.
        """
        return posterior.interval(self.x, self.posterior, confidence)

    def x_draws(self, n: int, key: Any) -> Tree:
        """`n` plausible `x` from the distribution of `x_interval`, stacked on a leading axis. `key` may be an int."""
        return posterior.draws(self.x, self.posterior, n, key)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, atomically and with no pickle."""
        File(path, "result").write(as_record(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, like: Tree = None) -> "Result":
        """Read a saved result, or that of a checkpoint, even while its run is under way, as NumPy arrays.

        Dicts, lists and tuples come back as they were, and other containers as dicts of their fields. To get `x` back
        in its own classes, as for an Equinox model, give `like=x0`.
        """
        return from_record(read_result(path), like)

    def __getitem__(self, index: Any) -> "Result":
        if np.ndim(self.status) == 0:
            raise TypeError("The result of one run has no replicates to index. Read its fields, such as `result.x`.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"There is no replicate {index} among {len(self.status)}.")
        rows = dataclasses.replace(self, history={}) if self.reduced else self
        chosen = jax.tree.map(lambda leaf: leaf[index] if hasattr(leaf, "shape") else leaf, rows)
        points = compacted(chosen.points) if chosen.points and not is_traced(chosen.points) else chosen.points
        history = self.history if self.reduced else chosen.history
        return dataclasses.replace(
            chosen, history=history, points=points, **{name: getattr(self, name) for name in _TEXT}
        )

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.integer) or not self.status.size:
            return f"Result({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"
        axes = self.status.ndim
        describe = display.spread if axes else display.brief
        rows = {
            "message": self.message,
            "success": f"{np.sum(self.success):,} of {self.status.size:,}" if axes else str(bool(self.success)),
            "fun": describe(self.fun) + ("" if axes or np.isnan(self.fun_stderr) else f" ± {self.fun_stderr:.2g}"),
            **self._parameter_rows(),
            **({} if self.constraints is None else {"constraints": display.parameters(self.constraints, axes)}),
            **{name: describe(getattr(self, name)) for name in ("nit", "nfev", "failures")},
            **({"method": self.method} if self.method else {}),
            **({"history": ", ".join(self.history)} if self.history else {}),
        }
        title = f"Result of {' x '.join(f'{n:,}' for n in self.status.shape)} replicates" if axes else "Result"
        return display.report(title, rows)

    @property
    def _axes(self) -> int:
        return np.ndim(self.status)

    @property
    def _broken(self) -> Tree:
        is_broken = lambda mean, error: (mean > 0) & ~(mean <= 2 * error)  # one measurement has an error of NaN
        return jax.tree.map(is_broken, self.constraints, self.constraints_stderr)

    @property
    def _names(self) -> Names:
        return Names(self.x, self._axes, self.labels)

    def _parameter_rows(self) -> dict[str, str]:
        if self.x_stderr is None or self._axes:
            return {"x": display.parameters(self.x, self._axes)}
        columns = (
            flattened(tree, 0) for tree in (self.x, self.x_stderr, *(self.x_interval() if self.posterior else ()))
        )
        rows = {"x": display.with_errors(self._names, *columns)}
        if self.posterior and "misfit_freedom" in self.posterior:
            freedom, variance = self.posterior["misfit_freedom"], self.posterior["misfit_variance"]
            rows["correlated"] = display.correlations(self._names, self.posterior["covariance"])
            rows["misfit"] = display.misfit(*map(float, (self.fun, self.fun_stderr, freedom, variance)))
        return {name: text for name, text in rows.items() if text}

    def _notes_on_parameters(self, hints: int) -> list[str]:
        def named(tree: Tree, holds: Any) -> Any:
            return () if tree is None else self._names.where(np.any(holds(flattened(tree, self._axes)), replicates))

        replicates = tuple(range(self._axes))
        lower, upper = named(self.at_bound, lambda side: side < 0), named(self.at_bound, lambda side: side > 0)
        unknown = [name for name in named(self.x_stderr, np.isinf) if name not in (*lower, *upper)]
        held = [message.held_by_bounds(lower, upper, hints)] if lower or upper else []
        notes = held + ([message.undetermined(unknown, hints, self.fitted is not None)] if unknown else [])
        if self.constraints is not None and (broken := np.any(flattened(self._broken, self._axes), replicates)).any():
            notes.insert(0, message.infeasible(constraint_names(self.constraints, self._axes).where(broken)))
        return notes


def as_record(result: Result) -> Record:
    return Record({name: getattr(result, name) for name in (*_STATIC, *_TEXT)}, arrays_of(result))


def from_record(record: Record, like: Tree) -> Result:
    notes, fields = record
    for name in ("x", "x_stderr", "at_bound"):
        if like is not None and fields.get(name) is not None:
            fields[name] = rebuild(fields[name], like, "`like` is not structured like the saved `x`")
    labels = notes.get("labels") and tuple(leaf and tuple(leaf) for leaf in notes["labels"])
    text: dict[str, Any] = {name: notes.get(name) for name in _TEXT}
    return Result(**fields, reduced=notes["reduced"], labels=labels, **text)


def arrays_of(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in _ARRAYS}


_STATIC = ("reduced", "labels")
_TEXT = ("cause", "method", "outputs")  # results that differ in these must stack, so they are no part of the tree
_ARRAYS = tuple(field.name for field in dataclasses.fields(Result) if field.name not in (*_STATIC, *_TEXT))
jax.tree_util.register_dataclass(Result, _ARRAYS, _STATIC, drop_fields=_TEXT)
