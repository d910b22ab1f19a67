"""What a measurement returns: how many points it takes, its shape, and how it becomes a loss."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import magnitudes, trees
from jspsa._core.types import Array, Loss, Tree
from jspsa._losses.host_function import HostFunction, read_values
from jspsa._losses.loss import call, check_value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Response:
    """The one number of a plain loss, and the base of the other kinds.

    `values` below are what `read` or `traced` gave, with any leading axes, as NumPy or JAX arrays.
    """

    points: ClassVar[int] = 1
    has_aux: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def size(self) -> int:
        return 1

    @property
    def constraints(self) -> int:
        """How many of the last numbers must have a mean of zero or less."""
        return 0

    @property
    def is_known(self) -> bool:
        """Whether `shape` is final. Otherwise the first good measurement shows it."""
        return True

    @property
    def names(self) -> tuple[str, ...] | None:
        """Of the outputs, if they have any."""
        return None

    def as_returned(self, returned: Any, batch: tuple[int, ...] = ()) -> "Response":
        """With the shape that this measurement shows."""
        return self

    def as_recorded(self, columns: dict[str, Any]) -> "Response":
        """With the shape that these `columns` show."""
        return self

    def traced(self, returned: Any) -> Any:
        """What a JAX function returned, checked, as an array of `shape`."""
        check_value(returned)
        return returned

    def read(self, returned: Any, batch: tuple[int, ...]) -> np.ndarray:
        """What a black box returned for one point, or for a `batch` of them, checked, in float64."""
        return read_values(returned, batch)

    def loss(self, values: Any) -> Any:
        """A number for each measurement, in the user's sign. It is not finite where that has failed."""
        return values

    def columns(self, values: Any) -> dict[str, Any]:
        """The entries of `Result.points`, with NaN for whatever is not finite."""
        return {"value": finite_or_nan(self.loss(values))}

    def values(self, columns: dict[str, Any]) -> Any:
        """The inverse of `columns`."""
        return columns["value"]

    def recorded(self, columns: dict[str, Any], rows: int, names: Sequence[str] | None) -> np.ndarray:
        """Like `values`, for columns from the user or from a run whose outputs had those `names`."""
        return read_values(columns["value"], (rows,))

    def summary(self, values: Array, good: Array) -> dict[str, Any]:
        """Fields of `Result`, from the `good` rows of the final measurements."""
        return dict(zip(("fun", "fun_stderr"), mean_and_error(self.loss(values), good), strict=True))

    def arguments(self) -> dict[str, Tree]:
        """What a checkpoint has to find unchanged."""
        return {"difference": self.points == 2, "constrained": self.constraints > 0, "data": None, "sigma": None}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Difference(Response):
    """The loss at one point less that at another."""

    points: ClassVar[int] = 2


class WithAux(Response):
    """A loss and anything else, for `value_and_grad`."""

    has_aux: ClassVar[bool] = True

    def traced(self, returned: Any) -> Any:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError("With `has_aux=True` the loss must return a pair: `return value, aux`.")
        return super().traced(returned[0]), returned[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Marked:
    """A function, and what it returns."""

    function: Loss
    response: Response

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def unwrap(loss: Loss) -> Loss:
    """The function that a measurement calls."""
    return loss.function if isinstance(loss, Marked) else loss


def response_of(loss: Loss) -> Response:
    return loss.response if isinstance(loss, Marked) else Response()


def difference(function: Loss) -> Loss:
    """Mark a loss that reports only the difference between two points.

    `function(x, y)` measures `L(x) - L(y)`, as when two settings are played against each other. It gets keys and
    extras as any loss does, and may be a `blackbox`. One call counts as one measurement, and `fun` is NaN.
    It serves every method that only takes differences; the others refuse it.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> duel = jspsa.difference(lambda x, y: jnp.sum(x**2) - jnp.sum(y**2))
        >>> result = jspsa.minimize(duel, [1.0, -1.0], jspsa.spsa(a=0.3, c=0.1), key=0, steps=100)
        >>> int(result.nfev), bool(abs(result.x).max() < 0.01)
        (100, True)
    """
    if not callable(function):
        raise TypeError(f"`function` must be a function of two points, not {function!r}.")
    return Marked(function, Difference())


def finite_or_nan(values: Any) -> Any:
    xp = jnp if isinstance(values, jax.Array) else np
    return xp.where(xp.isfinite(values), values, np.nan)


def mean_and_error(values: Array, good: Array) -> tuple[Array, Array]:
    """The mean of the `good` entries of a vector and its standard error, for numbers of any size."""
    values = jnp.where(good, values, 0)
    unit, n = magnitudes.unit(values), jnp.sum(good, dtype=values.dtype)
    values = values * (1 / unit)
    mean = jnp.sum(values) / n
    return unit * mean, unit * jnp.sqrt(jnp.sum(jnp.where(good, values - mean, 0) ** 2) / (n * (n - 1)))


def with_shape(loss: Loss, points: tuple[Tree, ...], extras: Mapping[str, Any]) -> Loss:
    """A JAX `loss` whose response has the shape that a trace of it shows."""
    response, function, found = response_of(loss), unwrap(loss), []
    if response.is_known or isinstance(function, HostFunction):
        return loss

    def look(returned: Any) -> float:
        found.append(response.as_returned(returned))
        return 0.0

    arrays, complete = trees.split(points, jax.tree.map(lambda leaf: not callable(leaf), points))
    jax.eval_shape(lambda arrays: call(function, complete(arrays), jax.random.key(0), extras, look), arrays)
    return Marked(function, found[0])
