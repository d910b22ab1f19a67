"""Figures of what runs recorded as they went."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks, trees
from jspsa._problem.job import COUNTERS
from jspsa._problem.start import as_parameters
from jspsa._results.message import listed
from jspsa._results.names import flattened
from jspsa._results.result import Result
from jspsa._studies.compare import Comparison
from jspsa._studies.summary import Summary, counter, recorded, summarize
from jspsa.plot._drawing import (
    PLAIN,
    STATISTICS,
    axis_or_new,
    by_name,
    checked_result,
    line_and_band,
    place_of,
    spans_decades,
    with_legend,
)

_COUNTER_WORDS = {"nfev": "evaluations", "nit": "steps"}


def convergence(
    results: Result | Mapping[str, Result] | Comparison,
    name: str | None = None,
    *,
    against: str = "nfev",
    statistic: str = "median",
    target: float | None = None,
    maximize: bool = False,
    ax: Any = None,
) -> Any:
    """Draw a recorded number as the runs go: a line with a band for each study, or a line for a single run.

    Args:
        results: A result, several by name, or a comparison. A history may be whole, or reduced by `summarize`.
            One that was reduced to a single number for each row is drawn as a line.
        name: What to draw from the history, or with `record="x"` the name of a parameter. It can be left out if only
            one thing was recorded.
        against: "nfev" for evaluations, or "nit" for steps.
        statistic: "median", between the outermost quantiles (5% and 95% by default); or "mean" or "success", within
            the 95% confidence interval.
        target: For "success", the value to reach, unless `reduce` had it.
        maximize: Success is a value of at least `target`.
        ax: The axis to draw on.
    """
    checks.one_of("against", against, COUNTERS)
    checks.one_of("statistic", statistic, STATISTICS)
    named, curves = by_name(results.results if isinstance(results, Comparison) else results), {}
    for label, result in named.items():
        name = _only_record(checked_result(result)) if name is None else name
        result = _with_parameter(checked_result(result), name)
        line, band = recorded(result, name), None
        if isinstance(line, Summary) or (np.ndim(result.status) and not result.reduced):
            line, band = line_and_band(summarize(result, name, target=target, maximize=maximize), statistic)
        if np.ndim(line) != 1:
            raise ValueError(
                f"The history's {name!r} is not one number for each row. Name a parameter, or `record` a function."
            )
        curves[label] = counter(result, against), np.asarray(line), band

    ax, drawn = axis_or_new(ax), {}
    for label, (counts, line, band) in curves.items():
        (drawn[label],) = ax.plot(counts, line, label=label)
        if band is not None:
            ax.fill_between(counts, *band, color=drawn[label].get_color(), alpha=0.2, linewidth=0)
    banded = any(band is not None for *_, band in curves.values())
    ax.set_xlabel(_COUNTER_WORDS[against])
    ax.set_ylabel(f"{name} ({statistic})" if banded else name, **PLAIN)
    if statistic != "success" and spans_decades([line for _, line, _ in curves.values()]):
        ax.set_yscale("log")
    return with_legend(ax, drawn)


def paths(
    result: Result,
    function: Callable[[Any], Any] | None,
    *,
    names: Sequence[str] | None = None,
    count: int = 8,
    ax: Any = None,
) -> Any:
    """Draw the paths of two parameters, over the contours of a function. A dot marks where each run ends.

    Args:
        result: A run or a study that was made with `record="x"`.
        function: A JAX function of `x`, such as the loss without its noise, or None for no contours. Any other
            parameters are held where the first run ends.
        names: The parameters to draw across and up. They can be left out if there are only two.
        count: The most replicates to draw.
        ax: The axis to draw on.
    """
    if "x" not in checked_result(result).history or result.reduced or not np.size(result.history["nit"]):
        raise ValueError('`paths` needs a history of `x` that has rows and is not reduced. Give `record="x"`.')
    names = result.names if names is None else names
    if isinstance(names, str) or len(set(names)) != 2 or len(names) != 2:
        raise ValueError(f"`paths` draws two parameters. Give `names`, two of {listed(result.names)}.")
    places = np.array([place_of(name, result, "names") for name in names])
    rows = _recorded_parameters(result)[..., places].astype(float)
    tracks = rows.reshape(-1, *rows.shape[-2:])[: checks.whole("count", count)]
    contours = None if function is None else _heights(function, result, places, tracks)

    ax = axis_or_new(ax)
    if contours is not None:
        ax.contour(*contours, levels=14, colors="0.75", linewidths=0.7)
    for track in tracks:
        ax.plot(*track.T, linewidth=1, marker="o", markevery=[-1], markeredgecolor="black")
    ax.set_xlabel(names[0], **PLAIN)
    ax.set_ylabel(names[1], **PLAIN)
    return ax


def _heights(function: Callable[[Any], Any], result: Result, places: np.ndarray, tracks: np.ndarray) -> tuple[Any, ...]:
    """A mesh around the tracks, and the function on it."""
    low, high = tracks.min(axis=(0, 1)), tracks.max(axis=(0, 1))
    margin = np.where(high > low, 0.1 * (high - low), 1.0)
    mesh = np.meshgrid(*np.linspace(low - margin, high + margin, 60).T)
    x, complete = as_parameters((result[0] if np.ndim(result.status) else result).x)
    flat = jnp.asarray(trees.ravel(x))

    def height(pair: Any) -> Any:
        return function(complete(trees.unravel(flat.at[places].set(pair.astype(flat.dtype)), x)))

    return *mesh, np.asarray(jax.vmap(height)(np.stack(mesh, axis=-1).reshape(-1, 2))).reshape(mesh[0].shape)


def _recorded_parameters(result: Result) -> np.ndarray:
    return flattened(result.history["x"], np.ndim(result.history["nit"]))


def _with_parameter(result: Result, name: str) -> Result:
    """`result` with the parameter `name` in its history, unless that has something of the name."""
    if name in result.history or "x" not in result.history:
        return result
    place = place_of(name, result, "name")
    if result.reduced:
        raise ValueError(f"The history of `x` is reduced. `record` a function that picks {name!r} from `x`.")
    return dataclasses.replace(result, history=result.history | {name: _recorded_parameters(result)[..., place]})


def _only_record(result: Result) -> str:
    names = [name for name in result.history if name not in COUNTERS]
    if not names:
        raise ValueError("There is no history to draw. Give the driver `record`, such as `record='measured'`.")
    if len(names) > 1:
        raise ValueError(f"Give `name`, which is one of {', '.join(map(repr, names))}.")
    return names[0]
