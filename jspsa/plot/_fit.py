"""The figure of a fit."""

import datetime
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jspsa._core.checks import nearest_name
from jspsa._core.types import Tree
from jspsa._losses.misfit import Observations, observations
from jspsa._losses.series import Series
from jspsa._results.result import Result
from jspsa.plot._drawing import PLAIN, axis_or_new, checked_result

_ACROSS, _MOST_PANELS, _MOST_LINES, _MOST_TICKS = 3, 12, 8, 8


class _Panel(NamedTuple):
    """One series, with a column for each line."""

    positions: Any
    data: np.ndarray
    sigma: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def fit(
    result: Result,
    data: Tree,
    sigma: Tree = None,
    *,
    at: Any = None,
    series: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the data, the fitted mean between the 5% and 95% quantiles of the runs there, and below them the residuals.

    Each series has its own pair of panels, among which the room of `ax` is divided. The first is returned.

    Args:
        result: That of `fit`. The band is of its `final_evals` runs and up to 64 more nearby; more make it smoother.
        data: What it was fitted to.
        sigma: As in `fit`, for the data's error bars and as the unit of the residuals.
        at: Where along the axis the entries lie, such as their times: an array, or a dict with one for each series.
            The default is pandas' index, or else the count from 0.
        series: The names of the series to draw; by default all.
        ax: The axis to draw on.
    """
    if checked_result(result).fitted is None or np.ndim(result.status):
        raise ValueError("`plot.fit` needs the result of one `fit`. Of a study, pick a replicate: `result[0]`.")
    observed = observations(data, sigma)
    mean, spread = observed.ravel(result.fitted), observed.ravel(result.fitted_spread)
    unit = spread if observed.is_run else observed.sigma * (np.asarray(observed.by_law(mean)) if observed.laws else 1)
    arrays = observed.data, np.where(unit > 0, unit, np.nan), mean, *_band(result, mean, spread)
    panels = {
        _name(one): (one, parts)
        for one, *parts in zip(observed.layout.series, *map(observed.split, arrays), strict=True)
        if one.size
    }
    chosen = {name: _panel(*panels[name], at) for name in _chosen(series, list(panels))}

    across, down = min(len(chosen), _ACROSS), math.ceil(len(chosen) / _ACROSS)
    ax = axis_or_new(ax, figsize=(2.4 + 3.4 * across, 0.6 + 3.8 * down))
    if ax.get_subplotspec() is None:
        raise ValueError("`plot.fit` divides `ax` among its panels, so make it with `subplots`, not `add_axes`.")
    grid = ax.get_subplotspec().subgridspec(2 * down, across, height_ratios=[3, 1] * down)
    ax.set_subplotspec(grid[0, 0])
    for place, (name, panel) in enumerate(chosen.items()):
        row, column = divmod(place, across)
        above = ax.figure.add_subplot(grid[2 * row, column]) if place else ax
        below = ax.figure.add_subplot(grid[2 * row + 1, column], sharex=above)
        _draw(panel, above, below, observed)
        above.set_ylabel(name, **PLAIN)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def _band(result: Result, mean: np.ndarray, spread: np.ndarray) -> Any:
    if result.runs is None:  # it was saved by a release that kept none
        return mean - 1.645 * spread, mean + 1.645 * spread
    runs = np.where(np.isnan(result.runs).all(axis=0), mean, result.runs)
    return np.nanquantile(runs, [0.05, 0.95], axis=0, method="median_unbiased")


def _name(series: Series) -> str:
    return ".".join(map(str, series.path))


def _chosen(series: Any, names: list[str]) -> list[str]:
    chosen = names if series is None else [series] if isinstance(series, str) else [str(name) for name in series]
    for name in chosen:
        if name not in names:
            raise ValueError(f"`series` has {name!r}, which `data` does not. {nearest_name(name, names)}")
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ValueError(f"That is {len(chosen)} series. Name from 1 to {_MOST_PANELS} of them in `series`.")
    return chosen


def _panel(series: Series, parts: list[np.ndarray], at: Any) -> _Panel:
    """A matrix with a few columns has a line for each. Any other array is flattened."""
    lines = series.shape[1] if len(series.shape) == 2 and series.shape[1] <= _MOST_LINES else 1
    rows, given = series.size // lines, at.get(_name(series)) if isinstance(at, Mapping) else at
    if given is not None and np.shape(given) != (rows,):
        raise ValueError(f"`at` has shape {np.shape(given)}, but there are {rows} entries to draw. Give one for each.")
    positions = given if given is not None else series.labels or range(rows)
    return _Panel(list(positions), *(part.reshape(rows, lines) for part in parts))


def _draw(panel: _Panel, above: Any, below: Any, observed: Observations) -> None:
    positions = panel.positions
    if isinstance(positions[0], datetime.date | np.datetime64):
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=_MOST_TICKS)
        below.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif np.asarray(positions[0]).dtype.kind not in "iuf" or np.ndim(positions[0]):
        positions, every = list(range(len(positions))), math.ceil(len(positions) / _MOST_TICKS)
        below.set_xticks(positions[::every], list(map(str, panel.positions[::every])), **PLAIN)
    for line, (data, sigma, mean, low, high) in enumerate(zip(*(part.T for part in panel[1:]), strict=True)):
        band, fitted, dots = (label if line == 0 else None for label in ("runs, 5% to 95%", "fitted mean", "data"))
        (drawn,) = above.plot(positions, mean, label=fitted)
        colour = drawn.get_color()
        style = {"color": colour if panel.data.shape[1] > 1 else "black", "markersize": 3.5}
        above.fill_between(positions, low, high, color=colour, alpha=0.2, lw=0, label=band)
        above.plot(positions, data, "o", label=dots, **style)
        if observed.has_sigma and not observed.is_run:
            above.vlines(positions, data - sigma, data + sigma, color=style["color"], linewidth=0.8)
        below.plot(positions, (data - mean) / sigma, "o", **style)
    below.axhline(0, color="0.6", linewidth=0.8)
    below.set_ylabel("residual / σ" if observed.has_sigma else "residual")
    above.tick_params(labelbottom=False)
