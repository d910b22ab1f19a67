"""Intervals and draws for the parameters, from Student's distribution around `x`. What passes a bound lands on it."""

from typing import Any

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.types import Tree
from jspsa._problem.start import driver_key
from jspsa._results.names import flattened


def quantile(freedom: Any, confidence: float) -> np.ndarray:
    """Half the width of Student's interval, in standard errors."""
    from scipy.special import stdtrit  # JAX requires SciPy, but importing it takes a while

    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie between 0 and 1, such as 0.95, not {confidence}.")
    return stdtrit(np.minimum(np.asarray(freedom, float), 1e12), (1 + confidence) / 2)


def interval(x: Tree, posterior: dict[str, Any] | None, confidence: float) -> tuple[Tree, Tree]:
    known = _as_arrays(posterior)
    half = quantile(known["freedom"], confidence)[..., None] * _errors(known)
    return _moved(x, known, -half), _moved(x, known, half)


def draws(x: Tree, posterior: dict[str, Any] | None, n: int, key: Any) -> Tree:
    known, n = _as_arrays(posterior), checks.whole("n", n)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(driver_key(key))))
    errors, freedom = _errors(known), np.minimum(known["freedom"], 1e12)[..., None]
    checks.fits_in_memory(f"{n:,} draws", 32 * n * errors.size, "Lower `n`.")
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(known["covariance"] / errors[..., None] / errors[..., None, :], posinf=0, neginf=0)
        variances, axes = np.linalg.eigh(correlation)
        normal = np.einsum("...ij,n...j->n...i", axes, rng.normal(size=(n, *errors.shape)) * variances.clip(0) ** 0.5)
        steps = errors * normal / np.sqrt(rng.gamma(freedom / 2, 2 / freedom, (n, *freedom.shape)))
        # One that is unknown may be anywhere between its bounds.
        low, high, middle = (_modelled(known, v) for v in (known["lower"], known["upper"], _flat(x, known)))
        anywhere = low + (high - low) * rng.random(steps.shape) - middle
    if not np.isfinite(steps := np.where(np.isfinite(errors), steps, anywhere)).all():
        raise ValueError("A parameter has no finite error and no bounds to draw it between. Bound it, or fix it.")
    return _moved(x, known, steps)


def _as_arrays(posterior: dict[str, Any] | None) -> dict[str, np.ndarray]:
    if posterior is None:
        raise ValueError("This result does not say how well `x` is known. That needs `jspsa.surrogate` or `jspsa.fit`.")
    known = {name: np.asarray(entry, float) for name, entry in posterior.items()}
    return known | {"covariance": known["covariance"] * known["unit"][..., None] * known["unit"][..., None, :]}


def _errors(known: dict[str, np.ndarray]) -> np.ndarray:
    variances = np.diagonal(known["covariance"], axis1=-2, axis2=-1)
    return np.sqrt(np.where(np.isnan(variances), np.inf, variances.clip(0)))


def _flat(x: Tree, known: dict[str, np.ndarray]) -> np.ndarray:
    return flattened(x, known["freedom"].ndim).astype(float)


def _modelled(known: dict[str, np.ndarray], flat: np.ndarray) -> np.ndarray:
    return np.where(known["log"], np.log(flat.clip(0)), flat)


def _moved(x: Tree, known: dict[str, np.ndarray], steps: np.ndarray) -> Tree:
    """`x` after `steps`, which may have one more leading axis."""
    flat, axes = _flat(x, known), known["freedom"].ndim
    with np.errstate(over="ignore", invalid="ignore"):
        flat = np.where(known["log"], flat * np.exp(steps), flat + steps)
    flat = np.clip(np.where(known["integer"], np.round(flat), flat), known["lower"], known["upper"])
    start = 0

    def part(leaf: Any) -> Any:
        nonlocal start
        if not hasattr(leaf, "shape"):
            return leaf
        start += (size := int(np.prod(leaf.shape[axes:])))
        return flat[..., start - size : start].reshape((*flat.shape[:-1], *leaf.shape[axes:])).astype(leaf.dtype)[()]

    return jax.tree.map(part, x)
