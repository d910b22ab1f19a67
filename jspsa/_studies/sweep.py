"""A grid of gains and of the loss's extras, times replicates, in one compilation."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.types import Loss, Method, Tree
from jspsa._drivers.minimize import study
from jspsa._losses.host_function import HostFunction
from jspsa._losses.loss import Signature
from jspsa._losses.response import response_of, unwrap
from jspsa._problem.functions import signature_of
from jspsa._problem.job import checked_extras
from jspsa._results.result import Result
from jspsa._studies import scores
from jspsa._studies.summary import Summary
from jspsa._studies.table import Tabular


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Tabular):
    """What `sweep` returns. It prints as a table with a row for each cell of the grid.

    Attributes:
        grid: The values of each gain, or extra of the loss.
        results: The study of each cell, by its gains in the grid's order: `results[0.3, 1.0]`.
        scores: An axis for each gain, and then one for the replicates.
        summary: Their statistics, with an axis for each gain.
        best: The gains with the best median score, by name.
    """

    grid: dict[str, np.ndarray]
    results: dict[tuple[float, ...], Result]
    scores: np.ndarray
    summary: Summary
    best: dict[str, float]

    def to_dict(self) -> dict[str, np.ndarray]:
        """The table as columns of equal length. `x_low` and `x_high` are the ends of the 95% interval for `x`."""
        gains = dict(zip(self.grid, np.array(list(self.results)).T, strict=True))
        return gains | scores.study_columns(self.results.values(), self.summary)


def sweep(
    loss: Loss,
    x0: Tree,
    factory: Callable[..., Method],
    grid: Mapping[str, Sequence[float]],
    *,
    key: Any,
    replicates: int,
    score: scores.Score | None = None,
    target: float | None = None,
    **options: Any,
) -> Sweep:
    """Run a `study` for every combination of gains. They share one compilation, and the same starts and keys.

    Each cell equals `study(loss, x0, factory(**gains), key=key, ...)`, rounding aside. The gains reach `factory` as
    tracers, so a number that sets a shape, such as `rounds`, cannot be swept: use `compare` for that.

    Args:
        loss: As in `study`.
        x0: The start, or a function of a key that draws one.
        factory: Makes the method from keywords, as `jspsa.spsa` does. Fix its other arguments in a lambda or with
            `functools.partial`.
        grid: The values to try for each keyword. One that the loss takes, and `factory` does not, goes to `extras`.
        key: The key of every study.
        replicates: Runs in each cell.
        score: A JAX function of the final `x` to judge a run by. The default is `fun`. NaN counts as the worst.
            It gets those of a cell's extras that it requires.
        target: The score that counts as success. It stops no run.
        **options: The budget, and other arguments that `study` takes under `jit`.

    Examples:
        >>> import jspsa
        >>> sphere, grid = jspsa.problems.sphere(), {"a": [0.01, 0.1], "c": [0.1, 1.0]}
        >>> jspsa.sweep(sphere.loss, sphere.start, jspsa.spsa, grid, key=0, replicates=100, steps=100).best
        {'a': 0.1, 'c': 1.0}
    """
    if not callable(factory):
        raise TypeError("`factory` must be a function that makes a method: `jspsa.spsa`, not `jspsa.spsa(...)`.")
    scores.check_arguments(loss, score, target, options)
    axes = _checked_grid(grid)
    fixed = checked_extras(options.pop("extras", None))
    for_loss = _for_loss(axes, loss, factory, fixed)
    axes = {name: values if name in for_loss else list(map(float, values)) for name, values in axes.items()}
    cells = {cell: dict(zip(axes, cell, strict=True)) for cell in itertools.product(*axes.values())}
    method = lambda values: factory(**{name: values[name] for name in axes if name not in for_loss})
    for values in cells.values():
        method(values)  # a tracer would pass the method's checks
    completions = []

    def run(values: dict[str, float]) -> Result:
        extras = fixed | {name: values[name] for name in for_loss}
        result = study(loss, x0, method(values), key=key, replicates=replicates, extras=extras, **options)
        arrays, complete = scores.split_arrays(result)
        completions.append(complete)
        return arrays

    compiled = run if isinstance(unwrap(loss), HostFunction) else jax.jit(run)
    maximize, results, found = bool(options.get("maximize")), {}, []
    for_score = Signature.of(score, 1).required.intersection(for_loss) if score else ()
    for cell, values in cells.items():
        arrays, judge = compiled(values), score and functools.partial(score, **{n: values[n] for n in for_score})
        results[cell] = scores.stop_if_interrupted(completions[-1](arrays))
        found.append(scores.scores_of(results[cell], judge, maximize))

    table = np.reshape(found, (*map(len, axes.values()), -1))
    summary = scores.summarize_scores(table, target, maximize)
    best = list(cells.values())[np.argmin(-summary.median if maximize else summary.median)]
    arrays = {name: np.array(axis) for name, axis in axes.items()}
    return Sweep(grid=arrays, results=results, scores=table, summary=summary, best=best)


def _checked_grid(grid: Any) -> dict[str, list[float]]:
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError("`grid` must be a dict of values by keyword, such as {'a': [0.1, 0.3], 'c': [0.5, 1.0]}.")
    for name, values in grid.items():
        if np.ndim(values) != 1 or len(values) == 0:
            raise ValueError(f"`grid[{name!r}]` must be a list of at least one number, not {values!r}.")
        for value in values:
            checks.number(f"grid[{name!r}]", value, "a list of finite numbers")
        if len(set(map(float, values))) < len(values):
            raise ValueError(f"`grid[{name!r}]` repeats a value. Give each once, and raise `replicates` for more runs.")
    kind = lambda values: int if all(isinstance(value, numbers.Integral) for value in values) else float
    return {name: list(map(kind(values), values)) for name, values in grid.items()}


def _for_loss(names: Iterable[str], loss: Loss, factory: Callable[..., Method], fixed: dict[str, Any]) -> list[str]:
    """The names that go to `extras`. A function that names one comes before a function that takes anything."""
    method, own = Signature.of(factory, 0), signature_of(unwrap(loss), response_of(loss).points)
    others = [name for name in names if name not in method.names and (name in own.names or not method.takes_all)]
    for name in others:
        if name not in own.names and not own.takes_all:
            nearest = checks.nearest_name(name, sorted(method.names | own.names))
            raise TypeError(f"`grid` holds `{name}`, which neither `factory` nor the loss takes. {nearest}")
        if name in fixed:
            raise ValueError(f"`grid` and `extras` both hold `{name}`. Leave it out of one.")
    return others
