"""The figure of a method's model of the loss."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jspsa._results.names import flattened
from jspsa._results.result import Result
from jspsa.plot._drawing import PLAIN, axis_or_new, checked_result, place_of

_ACROSS, _MOST_PANELS = 4, 24
_NEAR = 0.15  # of the slices' lengths: a measurement so far off a slice has faded by a half


def slices(result: Result, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Draw the model of `surrogate` along each parameter, with the others at its minimum, within two errors.

    The dots are the measurements, fainter the further they lie from the slice. A JAX loss has them only with
    `record="points"`. The dashed line is `x`. The room of `ax` is divided among the panels, and the first is returned.

    Args:
        result: That of one run of `surrogate`.
        names: The parameters to draw; by default all.
        ax: The axis to draw on.
    """
    if (model := checked_result(result).slices) is None or np.ndim(result.status):
        raise ValueError("`plot.slices` needs one run of `surrogate`. Of a study, pick a replicate: `result[0]`.")
    if not np.isfinite(model["mean"]).all():
        raise ValueError("There is no model to draw: too few measurements came back, or all were equal.")
    names = list(result.names) if names is None else [names] if isinstance(names, str) else list(names)
    if not 0 < len(names) <= _MOST_PANELS:
        raise ValueError(f"`plot.slices` draws 1 to {_MOST_PANELS} parameters, not {len(names)}. Choose by `names`.")
    places = [place_of(name, result, "names") for name in names]
    x, along, is_log = flattened(result.x, 0), np.asarray(model["x"]), np.asarray(result.posterior["log"])  # type: ignore[index]
    points = flattened(result.points["x"], 1) if result.points else np.zeros((0, len(x)))
    values = np.asarray(result.points["value"]) if result.points else np.zeros(0)
    straight = lambda x: np.where(is_log, np.log(np.where(is_log, x, 1)), x)
    lengths = np.ptp(straight(along.T), axis=0)
    apart = ((straight(points) - straight(x)) / np.where(lengths > 0, _NEAR * lengths, np.inf)) ** 2

    down = math.ceil(len(places) / _ACROSS)
    across = math.ceil(len(places) / down)
    ax = axis_or_new(ax, figsize=(1 + 2.8 * across, 0.4 + 2.6 * down))
    if ax.get_subplotspec() is None:
        raise ValueError("`plot.slices` divides `ax` among its panels, so make it with `subplots`, not `add_axes`.")
    grid = ax.get_subplotspec().subgridspec(down, across)
    ax.set_subplotspec(grid[0])
    for turn, (name, i) in enumerate(zip(names, places, strict=True)):
        panel = ax.figure.add_subplot(grid[turn]) if turn else ax
        low, mean, high = (np.asarray(model[part][i]) for part in ("low", "mean", "high"))
        panel.fill_between(along[i], low, high, color="C0", alpha=0.25, linewidth=0)
        panel.plot(along[i], mean, color="C0")
        panel.axvline(x[i], color="C1", linestyle="--", linewidth=1)
        nearness = 1 / (1 + (apart.sum(1) - apart[:, i]) / max(len(x) - 1, 1)) ** 2
        if len(points):
            panel.scatter(points[:, i], values, s=8, color="0.2", alpha=0.03 + 0.67 * nearness, linewidths=0)
        # Far from the measurements the band may be vast, and would leave no room for the valley.
        shown = np.concatenate([mean, [high.min(), low.max()], values[np.isfinite(values) & (nearness > 0.5)]])
        margin = 0.1 * np.ptp(shown)
        panel.set(xscale="log" if is_log[i] else "linear", ylabel="" if turn % across else "loss")
        panel.set_ylim((shown.min() - margin, shown.max() + margin) if margin else None)
        panel.set_xlabel(name, **PLAIN)
    return ax
