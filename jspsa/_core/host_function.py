"""Functions that JAX does not trace, and how what they return is read."""

import abc
import sys
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from jspsa._core.loss import Signature, Wrapped, check_value
from jspsa._core.types import Tree

Read = Callable[[Any, tuple[int, ...]], np.ndarray]


class Told(Protocol):
    def __call__(self, index: Any, values: Any, cause: str | None = None) -> None:
        """Take the values at `index` of a batch. NaN is a failure, and `cause` is a short phrase for its reason."""


class HostFunction(Wrapped):
    """A function that a driver calls between compiled steps."""

    @abc.abstractmethod
    def takes(self, points: int) -> Signature:
        """What it takes after its points."""

    @abc.abstractmethod
    def start(
        self, points: tuple[Tree, ...], keys: np.ndarray, extras: Mapping[str, Any], told: Told, read: Read
    ) -> Callable[[], None]:
        """Send off a batch of stacked points, with the two words of each key. Give what it returns to `wait_for`.

        That calls `told` as each measurement comes in. `read(value, batch)` checks what one call returned,
        for a single point if `batch` is `()`, and makes it an array.
        """


def read_values(value: Any, batch: tuple[int, ...]) -> np.ndarray:
    """The `Read` of a scalar loss."""
    if isinstance(value, float) and not batch:
        return np.float64(value)  # type: ignore[return-value]
    value = without_gaps(value)
    with_aux = isinstance(value, tuple) and not batch  # NumPy's own error for `(loss, aux)` would not name the loss
    array = value if value is None or with_aux or isinstance(value, dict | str) else np.asarray(value)
    check_value(array, batch)
    return np.asarray(array, np.float64)


def without_gaps(value: Any) -> Any:
    """`value` with NaN for each masked entry and each pandas NA. `np.asarray` would read what a mask hides."""
    if value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", np.ma.masked):
        return np.nan
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(without_gaps, value))
    if hasattr(value, "isna"):
        value = np.asarray(value, object)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return without_gaps(value.tolist()) if isinstance(value, np.ndarray) and value.dtype == object else value
