"""Figures of runs and studies. Each function draws on `ax`, or on a new figure, and returns the Matplotlib axis.

Matplotlib comes with the `plot` extra, and is imported only when a figure is drawn.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._problem.job import COUNTERS
from jspsa._results.result import Result
from jspsa._studies.compare import Comparison
from jspsa._studies.summary import Summary, counter, recorded, summarize
from jspsa._studies.sweep import Sweep

__all__ = ["convergence", "heatmap", "histogram", "paths"]

_STATISTICS = ("median", "mean", "success")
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
        name: What to draw from the history. It can be left out if only one thing was recorded.
        against: "nfev" for evaluations, or "nit" for steps.
        statistic: "median", between the outermost quantiles (5% and 95% by default); or "mean" or "success", within
            the 95% confidence interval.
        target: For "success", the value to reach, unless `reduce` had it.
        maximize: Success is a value of at least `target`.
        ax: The axis to draw on.
    """
    checks.one_of("against", against, COUNTERS)
    checks.one_of("statistic", statistic, _STATISTICS)
    named, curves = _by_name(results.results if isinstance(results, Comparison) else results), {}
    for label, result in named.items():
        name = _only_record(_checked_result(result)) if name is None else name
        line, band = recorded(_checked_result(result), name), None
        if isinstance(line, Summary) or (np.ndim(result.status) and not result.reduced):
            line, band = _line_and_band(summarize(result, name, target=target, maximize=maximize), statistic)
        if np.ndim(line) != 1:
            raise ValueError(f"The history's {name!r} is not one number for each row. `record` a function that is.")
        curves[label] = counter(result, against), np.asarray(line), band

    ax = _axis(ax)
    for label, (counts, line, band) in curves.items():
        (drawn,) = ax.plot(counts, line, label=label)
        if band is not None:
            ax.fill_between(counts, *band, color=drawn.get_color(), alpha=0.2, linewidth=0)
    banded = any(band is not None for *_, band in curves.values())
    ax.set(xlabel=_COUNTER_WORDS[against], ylabel=f"{name} ({statistic})" if banded else name)
    if statistic != "success" and _spans_decades([line for _, line, _ in curves.values()]):
        ax.set_yscale("log")
    return _with_legend(ax, named)


def paths(result: Result, function: Callable[[Any], Any], *, count: int = 8, ax: Any = None) -> Any:
    """Draw the paths of runs with two parameters over the contours of a function. A dot marks where each ends.

    Args:
        result: A run or a study that was made with `record="x"`, where `x` is a vector of two.
        function: A JAX function of `x`, such as the loss without its noise.
        count: The most replicates to draw.
        ax: The axis to draw on.
    """
    rows = recorded(_checked_result(result), "x")
    if result.reduced or np.shape(rows)[np.ndim(result.status) + 1 :] != (2,) or not np.size(rows):
        raise ValueError("`paths` needs a history of `x` that has rows and is not reduced, and `x` a vector of two.")
    tracks = np.asarray(rows, float).reshape(-1, *rows.shape[-2:])[: checks.whole("count", count)]
    low, high = tracks.min(axis=(0, 1)), tracks.max(axis=(0, 1))
    margin = np.where(high > low, 0.1 * (high - low), 1.0)
    mesh = np.meshgrid(*np.linspace(low - margin, high + margin, 60).T)
    heights = np.asarray(jax.vmap(function)(np.stack(mesh, axis=-1).reshape(-1, 2))).reshape(mesh[0].shape)

    ax = _axis(ax)
    ax.contour(*mesh, heights, levels=14, colors="0.75", linewidths=0.7)
    for track in tracks:
        ax.plot(*track.T, linewidth=1, marker="o", markevery=[-1], markeredgecolor="black")
    ax.set(xlabel="x[0]", ylabel="x[1]")
    return ax


def histogram(values: Any, *, bins: int = 40, log: bool = False, ax: Any = None) -> Any:
    """Draw how a number is spread over replicates. The legend counts the values that cannot be shown.

    Args:
        values: A number for each replicate or a study (its `fun`); several of those by name; or a comparison.
        bins: How many bins. All the histograms share them.
        log: Use a logarithmic axis, for positive values that span decades.
        ax: The axis to draw on.
    """
    shown = {}
    for label, value in _by_name(values.scores if isinstance(values, Comparison) else values).items():
        value = np.asarray(value.fun if isinstance(value, Result) else value, float)
        if value.ndim != 1:
            raise ValueError(f"`values` must hold one number for each replicate, but has shape {value.shape}.")
        kept = value[np.isfinite(value) & ((value > 0) | (not log))]
        hidden = f"{label or ''} ({len(value) - len(kept):,} not shown)".strip()
        shown[label if len(kept) == len(value) else hidden] = kept
    pooled = np.concatenate(list(shown.values()))
    edges = np.histogram_bin_edges(np.log(pooled) if log else pooled, checks.whole("bins", bins))

    ax = _axis(ax)
    for label, kept in shown.items():
        counts, _ = np.histogram(np.log(kept) if log else kept, edges)
        ax.stairs(counts, np.exp(edges) if log else edges, fill=True, alpha=0.55, label=label)
    ax.set(xscale="log" if log else "linear", ylabel="replicates")
    return _with_legend(ax, shown)


def heatmap(sweep: Sweep, *, statistic: str = "median", ax: Any = None) -> Any:
    """Draw a sweep over two gains, with each cell's value written in it. Cells with no finite value are blank.

    Args:
        sweep: What `jspsa.sweep` returned. Its first gain runs up the figure, and its second across.
        statistic: "median", "mean" or "success".
        ax: The axis to draw on.
    """
    checks.one_of("statistic", statistic, _STATISTICS)
    if not isinstance(sweep, Sweep) or len(sweep.grid) != 2:
        raise ValueError("`heatmap` needs the result of a `sweep` over exactly two gains.")
    cells = np.asarray(_line_and_band(sweep.summary, statistic)[0])
    finite = cells[np.isfinite(cells)]
    log = statistic != "success" and _spans_decades([finite])
    # A few diverged cells must not take the whole range of colours.
    top = min(finite.max(), 1e4 * finite.min()) if log else None

    ax = _axis(ax)
    image = ax.imshow(np.ma.masked_invalid(cells), origin="lower", aspect="auto", norm="log" if log else None, vmax=top)
    for (row, column), value in np.ndenumerate(cells):
        colour = "white" if np.isfinite(value) and image.norm(value) < 0.6 else "black"
        text = f"{value:.0%}" if statistic == "success" else f"{value:.3g}"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    for axis, (name, gains) in zip((ax.yaxis, ax.xaxis), sweep.grid.items(), strict=True):
        axis.set_ticks(range(len(gains)), [f"{gain:.3g}" for gain in gains])
        axis.set_label_text(name)
    ax.figure.colorbar(image, ax=ax, label="success rate" if statistic == "success" else f"{statistic} score")
    return ax


def _axis(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`jspsa.plot` needs Matplotlib: `pip install matplotlib`, or the `plot` extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def _by_name(things: Any) -> Mapping[Any, Any]:
    if isinstance(things, Mapping) and not things:
        raise ValueError("There is nothing to draw: the dict is empty.")
    return things if isinstance(things, Mapping) else {None: things}


def _with_legend(ax: Any, named: Mapping[Any, Any]) -> Any:
    if any(label is not None for label in named):
        ax.legend()
    return ax


def _checked_result(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"This figure needs the `Result` of `minimize` or `study`, not a {type(result).__name__}.")
    return result


def _only_record(result: Result) -> str:
    names = [name for name in result.history if name not in COUNTERS]
    if not names:
        raise ValueError("There is no history to draw. Give the driver `record`, such as `record='measured'`.")
    if len(names) > 1:
        raise ValueError(f"Give `name`, which is one of {', '.join(map(repr, names))}.")
    return names[0]


def _line_and_band(summary: Summary, statistic: str) -> tuple[Any, tuple[Any, Any]]:
    if statistic == "mean":
        return summary.mean, summary.mean_interval()
    if statistic == "success":
        return summary.success_rate, summary.success_interval()
    return summary.median, (summary.quantiles[min(summary.quantiles)], summary.quantiles[max(summary.quantiles)])


def _spans_decades(arrays: list[np.ndarray]) -> bool:
    values = np.concatenate(arrays)
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() / 30 > values.min())
