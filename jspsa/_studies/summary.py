"""Statistics over the replicates of a study. One function serves both afterwards and as the study's `reduce`."""

import dataclasses
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks
from jspsa._problem.job import COUNTERS
from jspsa._results.result import Result
from jspsa._studies.table import Tabular

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summary(Tabular):
    """What `summarize` returns. Each statistic has the shape of one replicate's values. It prints as a table.

    Attributes:
        count: The replicates whose value is not NaN. The mean and the quantiles are of those.
        mean: Their mean.
        std: Their standard deviation.
        quantiles: The quantile at each level, such as `quantiles[0.95]`.
        successes: The replicates that reached the target, or None if there was no target.
        nit: For a history, the steps taken at each row.
        nfev: For a history, the measurements made by each row: the most that any replicate had made.
        replicates: How many replicates there were.
    """

    count: Any
    mean: Any
    std: Any
    quantiles: dict[float, Any]
    successes: Any = None
    nit: Any = None
    nfev: Any = None
    replicates: int = dataclasses.field(metadata={"static": True})

    @property
    def median(self) -> Any:
        """The quantile at 0.5."""
        return self.quantiles[0.5]

    @property
    def success_rate(self) -> Any:
        """The share of all replicates that reached the target."""
        if self.successes is None:
            raise ValueError("A success rate needs a `target`: the value that a replicate must reach.")
        return self.successes / self.replicates

    def mean_interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Student's interval for the mean. It is too narrow if a few runs make most of the mean."""
        from scipy.special import stdtrit  # JAX requires SciPy, but importing it takes a while

        mean, std, count = (np.asarray(value, float) for value in (self.mean, self.std, self.count))
        with np.errstate(all="ignore"):
            half = stdtrit(count - 1, _upper_level(confidence)) * std / np.sqrt(count)
            return mean - half, mean + half

    def success_interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Wilson's interval for the success rate, which also holds near 0 and 1."""
        rate = np.asarray(self.success_rate, float)
        weight = statistics.NormalDist().inv_cdf(_upper_level(confidence)) ** 2 / self.replicates
        centre, half = rate + weight / 2, np.sqrt(weight * rate * (1 - rate) + weight**2 / 4)
        return np.clip((centre - half) / (1 + weight), 0, rate), np.clip((centre + half) / (1 + weight), rate, 1)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The table as columns of equal length. `x_low` and `x_high` are the ends of the 95% interval for `x`."""
        shape, columns = np.shape(self.mean), {}
        if self.nit is not None:
            columns = {name: np.repeat(getattr(self, name), int(np.prod(shape[1:]))) for name in COUNTERS}
        entries = int(np.prod(shape[self.nit is not None :]))
        if entries > 1:
            columns["entry"] = np.arange(np.size(self.mean)) % entries
        return columns | statistic_columns(self)

    def __repr__(self) -> str:
        plain = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(self))
        return super().__repr__() if plain and not checks.is_traced(self) else f"Summary({vars(self)})"


def from_fields(fields: dict[str, Any], replicates: int) -> Summary:
    """A summary from the dict that a file makes of it."""
    quantiles = {float(level): values for level, values in fields["quantiles"].items()}
    return Summary(**fields | {"quantiles": quantiles}, replicates=replicates)


def statistic_columns(summary: Summary) -> dict[str, np.ndarray]:
    low, high = summary.mean_interval()
    columns = {"mean": summary.mean, "mean_low": low, "mean_high": high}
    columns |= {"median" if level == 0.5 else f"{100 * level:g}%": q for level, q in summary.quantiles.items()}
    if summary.successes is not None:
        low, high = summary.success_interval()
        columns |= {"success": summary.success_rate, "success_low": low, "success_high": high}
    if np.any(np.asarray(summary.count) < summary.replicates):
        columns["missing"] = summary.replicates - np.asarray(summary.count)
    return {name: np.ravel(column) for name, column in columns.items()}


def summarize(
    values: Any,
    name: str | None = None,
    *,
    target: float | None = None,
    maximize: bool = False,
    quantiles: Sequence[float] | None = None,
) -> Summary:
    """The mean, quantiles and success rate over replicates, with their intervals.

    It is also a JAX function: `study(..., reduce=jspsa.summarize)` keeps only these statistics of each row of the
    history. `summarize(result, name)` then reads them back, as it would compute them from a whole history.

    Args:
        values: An array with a leading axis of replicates, or the `Result` of a study.
        name: What to summarize from the result's history, row by row. Without it, the result's `fun`.
        target: A replicate succeeds if its value is at most this. For an array of bools, True is success.
        maximize: Success is a value of at least `target`.
        quantiles: Their levels; by default 0.05, 0.25, 0.75 and 0.95. The median is always among them.

    Examples:
        >>> import jspsa
        >>> jspsa.summarize([1.0, 2.0, 3.0, 6.0], target=2.5, quantiles=[0.75])
        mean [95% interval]  median   75%  success [95% interval]
         3 [-0.4374, 6.437]     2.5  3.75    50.0% [15.0%, 85.0%]
    """
    if target is not None:
        checks.number("target", target)
    if not isinstance(values, Result):
        if name is not None:
            raise TypeError(f"`name`={name!r} picks from the history of a `Result`. For an array, leave it out.")
        return _statistics(values, target, maximize, quantiles)
    if np.ndim(values.status) != 1:
        raise ValueError("A summary needs one axis of replicates. Give it the result of a `study`.")
    if name is None:
        return _statistics(values.fun, target, maximize, quantiles)
    rows = recorded(values, name)
    if not values.reduced:
        rows = _statistics(rows, target, maximize, quantiles)
    elif not isinstance(rows, Summary) or target is not None or quantiles is not None:
        raise ValueError(
            "The history was reduced as the study ran, so its statistics were chosen then. Give the study "
            "`reduce=jspsa.summarize`, or a `functools.partial` of it with `target` or `quantiles`, and none here."
        )
    return dataclasses.replace(rows, nit=counter(values, "nit"), nfev=counter(values, "nfev"))


def recorded(result: Result, name: str) -> Any:
    """One array of the history, or its `Summary`."""
    if name not in result.history:
        held = ", ".join(map(repr, result.history)) or "nothing"
        raise ValueError(f"The history has no {name!r}; it holds {held}. Ask the driver for it with `record`.")
    if result.reduced and isinstance(rows := result.history[name], dict) and "quantiles" in rows:
        return from_fields(rows, len(result.status))
    if not (hasattr(result.history[name], "shape") or isinstance(result.history[name], Summary)):
        raise TypeError(f"The history's {name!r} is a tree. Pick a leaf of it, or `record` a function of `x`.")
    return result.history[name]


def counter(result: Result, name: str) -> Any:
    """The steps or measurements at each row of the history, for the replicate that had made the most."""
    counts = result.history[name] if checks.is_traced(result) else np.asarray(result.history[name])
    return counts.max(axis=0) if counts.ndim > 1 else counts


def _statistics(values: Any, target: Any, maximize: bool, quantiles: Sequence[float] | None) -> Summary:
    xp: Any = jnp if checks.is_traced(values, target) else np  # NumPy has float64, and nothing to compile
    levels = _QUANTILES if quantiles is None else quantile_levels(quantiles)
    values = xp.asarray(values)
    if values.ndim == 0 or len(values) == 0 or not (values.dtype == bool or jnp.issubdtype(values.dtype, jnp.number)):
        raise ValueError("`values` must be one array of numbers with a leading axis of replicates, or a `Result`.")
    reached = values if values.dtype == bool else None
    if target is not None:
        reached = values >= target if maximize else values <= target
    values = values.astype(float)
    known = ~xp.isnan(values)
    count, ordered = known.sum(axis=0), xp.sort(values, axis=0)  # NaN sorts last

    def quantile(level: float) -> Any:
        place = level * xp.maximum(count - 1, 0)
        low, high = (xp.take_along_axis(ordered, f(place).astype(int)[None], axis=0)[0] for f in (xp.floor, xp.ceil))
        return xp.where(low == high, low, (1 - place % 1) * low + place % 1 * high)[()]  # safe with infinite values

    with np.errstate(all="ignore"):
        mean = xp.where(known, values, 0).sum(axis=0) / count
        gaps = xp.abs(xp.where(known, values - mean[None], 0))
        unit = xp.where(gaps.max(axis=0) > 0, gaps.max(axis=0), 1)  # or the squares may leave the range of float32
        variance = ((gaps / unit[None]) ** 2).sum(axis=0) / xp.maximum(count - 1, 0)
        return Summary(
            count=count,
            mean=mean,
            std=unit * xp.sqrt(variance),
            quantiles={level: quantile(level) for level in levels},
            successes=None if reached is None else reached.sum(axis=0),
            replicates=len(values),
        )


def quantile_levels(quantiles: Sequence[float]) -> list[float]:
    levels = np.ravel(quantiles).tolist()
    for level in levels:
        checks.number("quantiles", level, "levels from 0 to 1, such as 0.95", lambda q: 0 <= q <= 1)
    return sorted({0.5, *map(float, levels)})


def _upper_level(confidence: float) -> float:
    checks.number("confidence", confidence, "between 0 and 1, such as 0.95", lambda level: 0 < level < 1)
    return (1 + confidence) / 2
