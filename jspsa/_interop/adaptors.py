"""Problems as SciPy and Qiskit state them: one float64 vector, bounds in pairs, and perhaps no budget."""

import warnings
from typing import Any

import numpy as np

from jspsa._core import checks
from jspsa._core.types import Loss, Method
from jspsa._drivers.minimize import minimize
from jspsa._losses.host_function import without_gaps
from jspsa._methods.auto import auto
from jspsa._problem.budget import planned_budget
from jspsa._results.result import Result

DEFAULT_METHOD_OPTIONS = ("explore", "workers", "paired")


def minimize_vector(loss: Loss, x0: Any, method: Method | None, bounds: Any, **options: Any) -> Result:
    """`minimize`, with 200 measurements for each parameter, and at least 1,000, where nothing names a budget."""
    x0 = np.atleast_1d(np.asarray(x0, np.float64))
    box, usual_budget = _box(bounds, x0.size), max(1000, 200 * x0.size)
    x0, options = _clip(x0, **box) if box else x0, box | options
    refuse_beside(method, options)
    chosen = {name: value for name in DEFAULT_METHOD_OPTIONS if (value := options.pop(name, None)) is not None}
    if chosen:
        if options.get("max_evals") is None:  # as in `minimize`, `steps` then stands for a budget
            steps = options.pop("steps", None)
            options["max_evals"] = usual_budget if steps is None else 2 * checks.whole("steps", steps)
        method = auto(options["max_evals"], **chosen)
    unlimited = options.get("max_evals") is None and options.get("steps") is None
    if unlimited and (method is None or planned_budget(method, x0, options.get("extras") or {}) is None):
        options["max_evals"] = usual_budget
    return minimize(loss, x0, method, **options)


def refuse_beside(method: Method | None, options: dict[str, Any]) -> None:
    """Refuse the default method's options beside another method."""
    for name in DEFAULT_METHOD_OPTIONS:
        if method is not None and options.get(name) is not None:
            raise ValueError(
                f"`{name}` is an option of the default method, but a `method` was given. Leave that out, or set the "
                f"option in the method itself, as in `jspsa.auto(max_evals, {name}=...)`."
            )


def _clip(x0: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The nearest start within the bounds. `basinhopping` and QAOA choose theirs with no regard for them."""
    inside = np.clip(x0, lower, upper)
    if np.array_equal(inside, x0) or not (np.isfinite(x0).all() and (lower <= upper).all()):
        return x0  # `minimize` names what is wrong
    from scipy.optimize import OptimizeWarning

    message = "The start `x0` is not within the bounds, so it was moved to the nearest point that is."
    warnings.warn(message, OptimizeWarning, stacklevel=5)
    return inside


def _box(bounds: Any, size: int) -> dict[str, np.ndarray]:
    if bounds is None:
        return {}
    try:
        pairs = zip(bounds.lb, bounds.ub, strict=True) if hasattr(bounds, "lb") else bounds
        limits = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
        lower, upper = np.broadcast_to(np.array(limits, np.float64), (size, 2)).T
    except (TypeError, ValueError):
        raise ValueError(
            f"`bounds` must be a (low, high) pair for each of the {size} parameters, with None for no bound, "
            f"or a `scipy.optimize.Bounds` of that size, not {bounds!r}."
        ) from None
    # Qiskit says "no bounds" with pairs of None, and that must be the same run as with no bounds.
    return {} if np.all((lower == -np.inf) & (upper == np.inf)) else {"lower": lower, "upper": upper}


def as_scalar(value: Any) -> Any:
    """The number in an array or list of one entry, which SciPy accepts as a value. Anything else as it is."""
    value = without_gaps(value)
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return value.item() if getattr(value, "size", None) == 1 else value
