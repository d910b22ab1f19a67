"""Results as the text of `print(result)`, and as pandas tables."""

import textwrap
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jspsa._core.types import Tree
from jspsa._results.names import constraint_names, flattened
from jspsa._results.status import Diagnosis, Status

_MOST_ROWS, _MOST_PAIRS = 30, 3


def report(title: str, rows: dict[str, str]) -> str:
    return "\n".join([title, *(f"{name:>10}: {_wrap(text)}" for name, text in rows.items())])


def with_errors(names: Sequence[str], values: np.ndarray, errors: np.ndarray, *ends: np.ndarray) -> str:
    """A table of parameters, their standard errors and the `ends` of their 95% intervals."""
    shown, lines = names[:_MOST_ROWS], []
    width = max(map(len, shown))
    for name, x, error, *own in zip(shown, values, errors, *ends, strict=False):
        # Enough digits to show the interval's length.
        digits = int(np.clip(np.log10(abs(float(x)) / float(error)) + 3, 3, 12)) if x and 0 < error < np.inf else 3
        interval = f"  95%: {own[0]:.{digits}g} to {own[1]:.{digits}g}" if own else ""
        lines.append(f"{name:<{width}}  {x:>11.6g} ± {error:<7.2g}{interval}")
    return "\n".join(lines + [f"and {len(names) - _MOST_ROWS:,} more"] * (len(names) > _MOST_ROWS))


def correlations(names: Sequence[str], covariance: np.ndarray) -> str:
    """The strongest few."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance := np.asarray(covariance, float)))
        matrix = np.nan_to_num(np.triu(covariance / errors[:, None] / errors[None], 1))
    strongest = zip(*np.unravel_index(np.argsort(-np.abs(matrix), axis=None)[:_MOST_PAIRS], matrix.shape), strict=True)
    return "\n".join(
        f"{matrix[i, j]:+.2f}  {names[i]} and {names[j]}" for i, j in strongest if abs(matrix[i, j]) >= 0.005
    )


def misfit(value: float, error: float, freedom: float, variance: float) -> str:
    """With the chance of a larger one, from the chi-squared distribution that has its mean and its whole variance."""
    from scipy.special import gammaincc  # JAX requires SciPy, but importing it takes a while

    text = f"{value:.4g} on {max(freedom, 0):,.0f} degrees of freedom"
    if np.isnan(variance) or freedom < 1:
        return text + " (a p-value needs `sigma`)" * (freedom >= 1)
    scale = (variance + np.nan_to_num(error) ** 2) / freedom
    return f"{text}, p = {gammaincc(freedom / scale, value / scale):.2g}"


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


def of_measurements(names: list[str], points: dict[str, Tree]) -> Any:
    second = _by_name([f"y.{name}" for name in names], points["y"], 1) if "y" in points else []
    own = [(name, points[name]) for name in ("value", "seed", "nit")]
    if "constraints" in points:
        own[1:1] = _by_name(list(constraint_names(points["constraints"], 1)), points["constraints"], 1)
    return _table(_by_name(names, points["x"], 1), [*second, *own], "measurement")


def of_replicates(names: list[str], x: Tree, x_stderr: Tree, fields: dict[str, Any]) -> Any:
    axes = np.ndim(fields["status"])
    errors = [] if x_stderr is None else _by_name([f"{name}_stderr" for name in names], x_stderr, axes)
    fields = {name: np.ravel(values) for name, values in fields.items()}
    for name, codes in (("status", Status), ("diagnosis", Diagnosis)):
        fields[name] = [codes(code).name for code in fields[name].tolist()]
    return _table(_by_name(names, x, axes), [*errors, *fields.items()], "replicate")


def _by_name(names: list[str], tree: Tree, axes: int) -> list[tuple[str, Any]]:
    return list(zip(names, flattened(tree, axes).reshape(-1, len(names)).T, strict=True))


def _table(parameters: list[tuple[str, Any]], others: list[tuple[str, Any]], index: str) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("`to_pandas` needs pandas: `pip install pandas`.") from error

    # A parameter may be called "value" or "seed" too. It then gives way, as "x.value".
    taken, columns = {name for name, _ in others}, {}
    for name, values in parameters:
        while name in taken:
            name = f"x.{name}"
        taken.add(name)
        columns[name] = values
    return pandas.DataFrame(columns | dict(others)).rename_axis(index)
