"""What the figures share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jspsa._core.checks import nearest_name
from jspsa._results.result import Result
from jspsa._studies.summary import Summary

STATISTICS = ("median", "mean", "success")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # Matplotlib would read a name with `$` as a formula


def axis_or_new(ax: Any, **figure: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`jspsa.plot` needs Matplotlib: `pip install matplotlib`, or the `plot` extra.") from error
    return pyplot.subplots(layout="constrained", **figure)[1]


def by_name(things: Any) -> Mapping[Any, Any]:
    if isinstance(things, Mapping) and not things:
        raise ValueError("There is nothing to draw: the dict is empty.")
    return things if isinstance(things, Mapping) else {None: things}


def with_legend(ax: Any, drawn: Mapping[Any, Any]) -> Any:
    """`drawn` has an artist for each label, where None is no label. The legend goes beside the axis, off the curves."""
    labels = [label for label in drawn if label is not None]
    if labels:  # they are set afterwards, since a legend leaves out one that begins with an underscore
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small", "frameon": False}
        is_first = ax.get_legend() is None
        legend = ax.legend([drawn[label] for label in labels], ["-"] * len(labels), **place)
        for text, label in zip(legend.texts, labels, strict=True):
            text.set(text=str(label), **PLAIN)
        if is_first and ax.figure.get_layout_engine() is None:  # nothing else would make room for it
            share = legend.get_window_extent().width / ax.bbox.width
            ax.set_position(ax.get_position().shrunk(max(1 - share, 0.5), 1))
    return ax


def checked_result(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"This figure needs the `Result` of a run or a study, not a {type(result).__name__}.")
    return result


def place_of(name: str, result: Result, argument: str) -> int:
    """That of a parameter among `result.names`."""
    names = result.names
    if name not in names:
        raise ValueError(f"`{argument}` has {name!r}, which is no parameter's name. {nearest_name(name, names)}")
    return names.index(name)


def line_and_band(summary: Summary, statistic: str) -> tuple[Any, tuple[Any, Any]]:
    if statistic == "mean":
        return summary.mean, summary.mean_interval()
    if statistic == "success":
        return summary.success_rate, summary.success_interval()
    return summary.median, (summary.quantiles[min(summary.quantiles)], summary.quantiles[max(summary.quantiles)])


def spans_decades(arrays: list[np.ndarray]) -> bool:
    values = np.concatenate(arrays)
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() / 30 > values.min())
