"""A loss made of a simulator and the data that it should match."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.types import Array, Loss, Tree
from jspsa._core.vectors import ratio, squares
from jspsa._losses import noise
from jspsa._losses.host_function import without_gaps
from jspsa._losses.labels import places
from jspsa._losses.response import Marked, Response, finite_or_nan
from jspsa._losses.series import Group, Layout, Reading, at, layout_of

_OUTPUT = "The model's output"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Observations(Response):
    """The data and its standard deviations, as vectors with an entry for each output. NaN in `data` is missing.

    Attributes:
        sigma: It is 1 where the data is missing, and where no number was given for it.
        laws: For each series, its standard deviation as a function of its mean, or None.
        whitening: With a covariance, the matrix that makes the errors independent once they are over `sigma`.
        prior: The centres and the standard deviations, each structured like the parameters or a part of them.
        is_run: Whether the data is one run of the model.
    """

    data: Any
    sigma: Any
    layout: Layout = dataclasses.field(metadata={"static": True})
    has_sigma: bool = dataclasses.field(metadata={"static": True})
    laws: tuple[Any, ...] = ()
    whitening: Any = None
    prior: tuple[Tree, Tree] | None = None
    is_run: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        return sum(series.size for series in self.layout.series)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def observed(self) -> Array:
        """How many outputs have data."""
        return jnp.sum(~jnp.isnan(self.data), dtype=jnp.int32)

    @property
    def names(self) -> tuple[str, ...] | None:
        if all(not series.path and series.labels is None for series in self.layout.series):
            return None
        entries = ((*s.path, label) for s in self.layout.series for label in s.labels or range(s.size))
        return tuple(", ".join(map(str, entry)) for entry in entries)

    def ravel(self, outputs: Tree, batch: tuple[int, ...] = ()) -> Any:
        """A model's outputs as an array of shape (*batch, size): NumPy float64, unless they are traced.

        Those of a batch are stacked on a leading axis, or are a list with an entry for each point.
        A lone NaN stands for a measurement that failed.
        """
        if isinstance(outputs, float | np.floating) and np.isnan(outputs):
            return np.full((*batch, self.size), np.nan)
        if batch and self._is_one_for_each_point(outputs, batch[0]):
            rows = [self.ravel(output, batch[1:]) for output in outputs]
            return (jnp if is_traced(rows) else np).stack(rows)
        return _joined(self.layout, outputs, Reading(_OUTPUT, batch))

    def traced(self, returned: Any) -> Any:
        return self.ravel(returned)

    def read(self, returned: Any, batch: tuple[int, ...]) -> np.ndarray:
        is_missing = np.ndim(returned) == 0 if np.ma.isMaskedArray(returned) else type(returned).__name__ == "NAType"
        return self.ravel(without_gaps(returned) if is_missing else returned, batch)

    def residuals(self, flat: Any) -> Any:
        """`(flat - data) / sigma` on the last axis, and zero where the data is missing."""
        xp = jnp if isinstance(flat, jax.Array) or is_traced(self) else np
        data, sigma = (xp.broadcast_to(xp.asarray(v), xp.shape(flat)) for v in (self.data, self.sigma))
        residuals = xp.where(xp.isnan(data), 0, (flat - xp.nan_to_num(data)) / sigma)
        if self.whitening is None:
            return residuals
        return residuals @ self.whitening if xp is np else jnp.dot(residuals, self.whitening, precision="highest")

    def precision(self, residuals: Array, error: Any) -> Array:
        """1 over what the `laws` give at the mean that has these `residuals`, and is known to within `error`."""
        if not self.laws:
            return jnp.ones_like(residuals)
        data = jnp.nan_to_num(self.data)
        mean = jnp.where(jnp.abs(residuals + data) < error, error, residuals + data)
        # A mean of zero, as at a poor start, must not give one output all the weight.
        return ratio(1, jnp.fmax(self.by_law(mean), self.by_law(data) / 1000))

    def by_law(self, mean: Any) -> Array:
        parts = zip(self.laws, self.split(jnp.asarray(mean, float)), strict=True)
        return jnp.concatenate([jnp.broadcast_to(law(m) if law else 1.0, m.shape).ravel() for law, m in parts])

    def loss(self, values: Any) -> Any:
        with np.errstate(over="ignore", invalid="ignore"):
            return (self.residuals(values) ** 2).sum(axis=-1)

    def columns(self, values: Any) -> dict[str, Any]:
        return super().columns(values) | {"output": finite_or_nan(values)}

    def values(self, columns: dict[str, Any]) -> Any:
        return columns["output"]

    def recorded(self, columns: dict[str, Any], rows: int, names: Sequence[str] | None) -> np.ndarray:
        outputs = columns["output"]
        if names is not None and self.names is not None:
            return outputs[:, places(names, self.names, "Its output", "`data`")]
        is_flat = isinstance(outputs, np.ndarray | jax.Array) and outputs.shape == (rows, self.size)
        return np.asarray(outputs, float) if is_flat else self.read(outputs, (rows,))

    def summary(self, values: Array, good: Array) -> dict[str, Any]:
        known = good[:, None] & jnp.isfinite(values)
        n = jnp.sum(known, axis=0, dtype=values.dtype)
        mean = jnp.sum(jnp.where(known, values, 0), axis=0) / n
        deviations = jnp.where(known, values - mean[None], 0)
        unit = jnp.max(jnp.abs(deviations), axis=0, initial=0)  # it keeps squares in range
        spread = unit * jnp.sqrt(squares(ratio(deviations, unit[None]).T) / jnp.where(n > 1, n - 1, jnp.nan))
        fitted = {"fitted": self.unravel(mean), "fitted_spread": self.unravel(spread)}
        return super().summary(values, good) | fitted | {"runs": jnp.where(known, values, jnp.nan)}

    def arguments(self) -> dict[str, Tree]:
        sigma = "simulator" if self.is_run else self.sigma if self.has_sigma else None
        if self.laws:  # to a few digits, since another machine may round differently
            sigma = sigma, [f"{number:.4g}" for number in np.asarray(self.by_law(self.data + 0.5))]
        covariance = None if self.whitening is None else np.round(self.whitening, 4) + 0.0
        return super().arguments() | {"data": self.data, "sigma": sigma, "covariance": covariance, "prior": self.prior}

    def require_plain_sum(self) -> None:
        """Refuse what a sum of squares cannot stand for."""
        if self.laws or self.is_run or self.prior is not None:
            given = "this `sigma`" if self.prior is None else "`prior`"
            raise TypeError(
                f"This method sees only one run's sum of squares, so it cannot use {given}. Use `gauss_newton`."
            )

    def unravel(self, flat: Any) -> Tree:
        """The last axis of `flat` as arrays in the containers of the data. A pandas object becomes a plain array."""
        return self.layout.build(iter(self.split(flat)))

    def split(self, flat: Any) -> list[Any]:
        """The last axis of `flat` as an array for each of `layout.series`."""
        ends = np.cumsum([series.size for series in self.layout.series]).tolist()
        return [
            flat[..., end - series.size : end].reshape((*flat.shape[:-1], *series.shape))
            for series, end in zip(self.layout.series, ends, strict=True)
        ]

    def _is_one_for_each_point(self, outputs: Tree, points: int) -> bool:
        if type(outputs) not in (list, tuple) or len(outputs) != points:
            return False
        # A sequence may also hold the stacked series of data that is itself a sequence of as many.
        could_be_series = isinstance(self.layout, Group) and self.layout.keys == tuple(range(points))
        return not (could_be_series and all(getattr(output, "shape", ())[:1] == (points,) for output in outputs))


def observations(data: Tree, sigma: Tree = None, covariance: Any = None, prior: Tree = None) -> Observations:
    """Check the data and its description as the user has them, and flatten them."""
    layout = layout_of(data)
    if not any(series.size for series in layout.series):
        raise ValueError("`data` is empty. Give it the observations that the model's output should match.")
    if sigma is not None and covariance is not None:
        raise ValueError("`sigma` and `covariance` both describe the data's noise. Give one of them.")
    values, is_run = _joined(layout, data, Reading("`data`")), isinstance(sigma, str) and sigma == "simulator"
    numbers, laws = (1.0, ()) if sigma is None or is_run else noise.with_laws(sigma, layout)
    spreads, whitening = _joined(layout, numbers, Reading("`sigma`", broadcast=True)), None
    if covariance is not None:
        spreads, whitening = noise.factored(covariance, values, layout)
    has_sigma, prior = sigma is not None or covariance is not None, None if prior is None else noise.prior_parts(prior)
    raw = Observations(values, spreads, layout, has_sigma, laws, whitening, prior, is_run)
    _check(raw)
    xp = jnp if is_traced(values, spreads) else np
    return dataclasses.replace(raw, sigma=xp.where(xp.isnan(values), 1.0, spreads))


def _joined(layout: Layout, tree: Tree, reading: Reading) -> Any:
    arrays = list(layout.read(tree, reading))
    return (jnp if is_traced(arrays) else np).concatenate(arrays, axis=-1)


def _check(raw: Observations) -> None:
    if not is_traced(raw.data) and np.isnan(raw.data).all():
        raise ValueError("Every entry of `data` is missing. Give it at least one observation.")
    for series, data, sigma in zip(raw.layout.series, raw.split(raw.data), raw.split(raw.sigma), strict=True):
        if not is_traced(data) and np.isinf(data).any():
            raise ValueError(f"`data`{at(series.path)} has an infinite entry. Use NaN for one that is missing.")
        if not is_traced(sigma):
            observed = ~np.isnan(sigma if is_traced(data) else data)
            if (bad := sigma[observed & ~(np.isfinite(sigma) & (sigma > 0))]).size:
                raise ValueError(
                    f"`sigma`{at(series.path)} must be positive and finite wherever there is data, but it holds "
                    f"{bad[0]}. Give each observation's standard deviation; NaN in `data` leaves one out."
                )
    for series, data, law in zip(raw.layout.series, raw.split(raw.data), raw.laws, strict=False):
        if law and law.func is noise.poisson and not is_traced(data) and np.any(data < 0):
            raise ValueError(f'`data`{at(series.path)} has a negative entry, but `sigma="poisson"` is for counts.')


class Misfit(Marked):
    """What `misfit` returns. Calling it runs the model once, and gives the sum of the squared residuals."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        seen: Any = self.response
        outputs = seen.traced(self.function(*args, **kwargs))
        if not seen.laws:
            return seen.loss(outputs)
        return squares(seen.residuals(outputs) * seen.precision(seen.residuals(outputs), 0))


def misfit(model: Loss, data: Tree, sigma: Tree = None, *, covariance: Any = None, prior: Tree = None) -> Misfit:
    """The loss `sum(((model(x) - data) / sigma) ** 2)`, which keeps its residuals for `gauss_newton`.

    Any other method sees only the sum. One call of the model is one measurement, and it has failed if its output is
    not finite where there is data. Give it to `study` for many fits at once; `fit` makes one.

    Args:
        model: A JAX function or a `blackbox`, which gets keys and extras as a loss does. Its output is shaped like
            `data`. Where both are pandas objects, their labels decide which entry is which.
        data: An array, a pandas Series or DataFrame, or a dict or other pytree of them, of any lengths.
            NaN and masked entries are missing.
        sigma: The data's noise, as for `fit`. Other methods than `gauss_newton` take only numbers.
        covariance: In place of `sigma`, that of the flattened data.
        prior: As for `fit`. Only `gauss_newton` takes it, and it is no part of the sum.

    Examples:
        >>> import numpy as np, jspsa
        >>> loss = jspsa.misfit(lambda x: {"near": x * np.ones(2), "far": x}, {"near": [1, np.nan], "far": 5}, 2)
        >>> float(loss(3.0))
        2.0
    """
    if not callable(model) or isinstance(model, Marked):
        raise TypeError(
            f"`model` must be a function of the parameters that returns outputs like `data`, not {model!r}."
        )
    return Misfit(model, observations(data, sigma, covariance, prior))
