"""Values as the text of `print(result)`."""

import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.types import Tree

_MOST_ROWS = 30


def report(title: str, rows: dict[str, str]) -> str:
    return "\n".join([title, *(f"{name:>10}: {_wrap(text)}" for name, text in rows.items())])


def with_errors(names: Sequence[str], values: np.ndarray, errors: np.ndarray) -> str:
    """A table of parameters and their standard errors."""
    shown = names[:_MOST_ROWS]
    width = max(map(len, shown))
    lines = [f"{name:<{width}}  {x:>11.6g} ± {e:.2g}" for name, x, e in zip(shown, values, errors, strict=False)]
    return "\n".join(lines + [f"and {len(names) - _MOST_ROWS:,} more"] * (len(names) > _MOST_ROWS))


def _wrap(text: str) -> str:
    return ("\n" + " " * 12).join(line for part in text.splitlines() for line in textwrap.wrap(part, 88))


def brief(value: Any) -> str:
    value = np.asarray(value)
    if value.ndim == 0:
        return f"{int(value):,}" if value.dtype.kind in "iu" else f"{float(value):.5g}"
    formats: Any = {"float": "{:.5g}".format}
    return np.array2string(value.astype(float).ravel(), threshold=8, separator=", ", formatter=formats)


def spread(values: Any) -> str:
    values = np.asarray(values).ravel()
    known = values[~np.isnan(values)]
    if known.size == 0 or known.min() == known.max():
        return brief(known[0] if known.size else np.nan)
    low, median, high = np.quantile(known, [0.05, 0.5, 0.95], method="nearest")
    return f"median {brief(median)} (5% to 95%: {brief(low)} to {brief(high)})"


def parameters(x: Tree, axes: int) -> str:
    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(x) if hasattr(leaf, "shape")]
    lines = []
    for path, leaf in leaves[:6]:
        text = brief(leaf) if not axes else f"median {brief(np.median(np.asarray(leaf, float), range(axes)))}"
        lines.append(f"{jax.tree_util.keystr(path)} {text}".strip())
    return "\n".join(lines + [f"and {len(leaves) - 6} more leaves"] * (len(leaves) > 6))
