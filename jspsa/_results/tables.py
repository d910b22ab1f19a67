"""Results as pandas tables."""

from typing import Any

import numpy as np

from jspsa._core.types import Tree
from jspsa._results.names import flattened
from jspsa._results.status import Diagnosis, Status


def of_measurements(names: list[str], points: dict[str, Tree]) -> Any:
    second = _by_name([f"y.{name}" for name in names], points["y"], 1) if "y" in points else []
    own = [(name, points[name]) for name in ("value", "seed", "nit")]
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
