"""Figures of how studies ended."""

from typing import Any

import numpy as np

from jspsa._core import checks
from jspsa._results.names import flattened
from jspsa._results.result import Result
from jspsa._studies.compare import Comparison
from jspsa._studies.sweep import Sweep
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


def histogram(values: Any, name: str | None = None, *, bins: int = 40, log: bool = False, ax: Any = None) -> Any:
    """Draw how a number is spread over replicates. The legend counts the values that cannot be shown.

    Args:
        values: A number for each replicate or a study (its `fun`); several of those by name; or a comparison.
        name: Draw this parameter of each study instead.
        bins: How many bins. All the histograms share them.
        log: Use a logarithmic axis, for positive values that span decades.
        ax: The axis to draw on.
    """
    if isinstance(values, Comparison):
        values = values.scores if name is None else values.results
    shown = {}
    for label, value in by_name(values).items():
        if name is not None:
            place = place_of(name, checked_result(value), "name")
            value = flattened(value.x, np.ndim(value.status))[..., place]
        value = np.asarray(value.fun if isinstance(value, Result) else value, float)
        if value.ndim != 1:
            raise ValueError(f"`values` must hold one number for each replicate, but has shape {value.shape}.")
        kept = value[np.isfinite(value) & ((value > 0) | (not log))]
        hidden = f"{label or ''} ({len(value) - len(kept):,} not shown)".strip()
        shown[label if len(kept) == len(value) else hidden] = kept
    pooled = np.concatenate(list(shown.values()))
    edges = np.histogram_bin_edges(np.log(pooled) if log else pooled, checks.whole("bins", bins))

    ax, drawn = axis_or_new(ax), {}
    for label, kept in shown.items():
        counts, _ = np.histogram(np.log(kept) if log else kept, edges)
        drawn[label] = ax.stairs(counts, np.exp(edges) if log else edges, fill=True, alpha=0.55, label=label)
    ax.set(xscale="log" if log else "linear", ylabel="replicates")
    if name is not None:
        ax.set_xlabel(name, **PLAIN)
    return with_legend(ax, drawn)


def heatmap(sweep: Sweep, *, statistic: str = "median", ax: Any = None) -> Any:
    """Draw a sweep over two gains, with each cell's value written in it. Cells with no finite value are blank.

    Args:
        sweep: What `jspsa.sweep` returned. Its first gain runs up the figure, and its second across.
        statistic: "median", "mean" or "success".
        ax: The axis to draw on.
    """
    checks.one_of("statistic", statistic, STATISTICS)
    if not isinstance(sweep, Sweep) or len(sweep.grid) != 2:
        raise ValueError("`heatmap` needs the result of a `sweep` over exactly two gains.")
    cells = np.asarray(line_and_band(sweep.summary, statistic)[0])
    finite = cells[np.isfinite(cells)]
    log = statistic != "success" and spans_decades([finite])
    # A few diverged cells must not take the whole range of colours.
    top = min(finite.max(), 1e4 * finite.min()) if log else None

    ax = axis_or_new(ax)
    image = ax.imshow(np.ma.masked_invalid(cells), origin="lower", aspect="auto", norm="log" if log else None, vmax=top)
    for (row, column), value in np.ndenumerate(cells):
        colour = "white" if np.isfinite(value) and image.norm(value) < 0.6 else "black"
        text = f"{value:.0%}" if statistic == "success" else f"{value:.3g}"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")
    for axis, (name, gains) in zip((ax.yaxis, ax.xaxis), sweep.grid.items(), strict=True):
        axis.set_ticks(range(len(gains)), [f"{gain:.3g}" for gain in gains])
        axis.set_label_text(name, **PLAIN)
    ax.figure.colorbar(image, ax=ax, label="success rate" if statistic == "success" else f"{statistic} score")
    return ax
