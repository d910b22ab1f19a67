"""Columns that print well and convert to pandas."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jspsa._results.status import Diagnosis

_MOST_ROWS = 40


class Tabular(abc.ABC):
    """Whatever is a table: it says what its columns are, and gets the rest."""

    @abc.abstractmethod
    def to_dict(self) -> dict[str, np.ndarray]:
        """The table as columns of equal length. `x_low` and `x_high` are the ends of the 95% interval for `x`."""

    def to_pandas(self) -> Any:
        """The table as a `pandas.DataFrame`."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("`to_pandas` needs pandas: `pip install pandas`, or use `to_dict`.") from error
        return pandas.DataFrame(self.to_dict())

    def __repr__(self) -> str:
        return render(self.to_dict())


def render(columns: Mapping[str, Any]) -> str:
    """Aligned text, with each interval beside its estimate. A long table shows its first and last rows."""
    size = len(next(iter(columns.values())))
    cut = size > _MOST_ROWS
    rows = [*range(5), *range(size - 5, size)] if cut else range(size)
    ends = {f"{name}_{end}" for name in columns for end in ("low", "high")}
    absent = {name for name in columns if name.upper() in Diagnosis.__members__ and not np.any(columns[name])}
    texts = [_column(name, columns, rows) for name in columns if name not in ends | absent]
    lines = ["  ".join(cells).rstrip() for cells in zip(*texts, strict=True)]
    return "\n".join([*lines[:6], f"... {size - 10:,} more rows", *lines[6:]] if cut else lines)


def _column(name: str, columns: Mapping[str, Any], rows: Sequence[int]) -> list[str]:
    show = "{:.1%}".format if name == "success" else _cell
    title, cells = name, [show(columns[name][row]) for row in rows]
    if f"{name}_low" in columns:
        low, high = columns[f"{name}_low"], columns[f"{name}_high"]
        title = f"{name} [95% interval]"
        cells = [f"{cell} [{show(low[row])}, {show(high[row])}]" for cell, row in zip(cells, rows, strict=True)]
    align = str.ljust if np.asarray(columns[name]).dtype.kind in "UO" else str.rjust
    width = max(map(len, [title, *cells]))
    return [align(text, width) for text in [title, *cells]]


def _cell(value: Any) -> str:
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
