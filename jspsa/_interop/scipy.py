"""Any method as the `method` of `scipy.optimize.minimize`."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jspsa._core import checks
from jspsa._core.types import Loss, Method
from jspsa._interop.adaptors import DEFAULT_METHOD_OPTIONS, as_scalar, minimize_vector
from jspsa._interop.blackbox import BlackBox, blackbox
from jspsa._problem.job import checked_method
from jspsa._supervise.loop import Progress

_PASSED_ON = (
    *"scale integer log gtol target patience final_evals record every time_limit checkpoint".split(),
    *DEFAULT_METHOD_OPTIONS,
)


def scipy_method(method: Method | None = None) -> Callable[..., Any]:
    """Make a `method` for `scipy.optimize.minimize`, which runs in float64 and returns an `OptimizeResult`.

    It takes `args`, `bounds`, `callback` and `tol`, which is `xtol` of `jspsa.minimize`. It refuses `constraints`, and
    warns that it does not use `jac`. `fun` may be a `blackbox`, and keeps its executor and seeds. The `options` are:

    - `maxiter` and `maxfev`: the budget. If neither they nor the method name one, it is 200 measurements for each
      parameter, and at least 1,000.
    - `seed`: an int (0 by default), a JAX key, a NumPy generator, or None for a new run each time.
    - `disp`: show a progress bar.
    - `scale`, `integer`, `log`, `gtol`, `target`, `patience`, `final_evals`, `record`, `every`, `time_limit` and
      `checkpoint`, as in `jspsa.minimize`.
    - `workers`, `paired` and `explore`, as in `auto`, if no method is given.

    A start outside the bounds is moved into them, with a warning. The result's `status` is a `Status`, so using up the
    budget is a success. It also has `fun_stderr` and `failures`, and with `record`, `points` or `history`.
    In a callback's `intermediate_result`, `fun` is the mean of the step's measurements, which costs nothing more.

    Args:
        method: Any method that measures the loss. The default is `auto`.

    Examples:
        >>> import jspsa, scipy.optimize
        >>> method = jspsa.scipy_method(jspsa.spsa(a=0.3, c=0.1))
        >>> fun = lambda x, centre: ((x - centre) ** 2).sum()
        >>> result = scipy.optimize.minimize(fun, [0, 0], args=(2,), method=method, bounds=[(None, None), (0, 1)])
        >>> result.x.round(1).tolist()
        [2.0, 1.0]
    """
    return functools.partial(_solve, None if method is None else checked_method(method))


def _solve(
    method: Method | None,
    fun: Loss,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    seed: Any = 0,
    disp: bool = False,
    **options: Any,
) -> Any:
    from scipy.optimize import OptimizeResult  # JAX requires SciPy, but importing it takes a while

    if constraints:
        raise ValueError(
            "`constraints` are not supported, only `bounds`. Put them in the method, with `jspsa.project` or "
            "`jspsa.add_penalty`."
        )
    if tol is not None:
        checks.non_negative("tol", tol)
    chosen = {name: options.pop(name) for name in _PASSED_ON if name in options}
    _warn_of_unused(options)
    if seed is None or isinstance(seed, np.random.Generator):
        seed = int(np.random.default_rng(seed).integers(2**63))
    if isinstance(fun, BlackBox):
        loss: Loss = dataclasses.replace(fun, args=args)
    else:
        loss, chosen["extras"] = _ANY_FUNCTION, {"scipy_fun": fun, "scipy_args": args}
    result = minimize_vector(
        loss,
        x0,
        method,
        bounds,
        key=seed,
        steps=None if maxiter is None else checks.whole("maxiter", maxiter),
        max_evals=None if maxfev is None else checks.whole("maxfev", maxfev),
        xtol=tol,
        callback=None if callback is None else _watcher(callback),
        progress=bool(disp),
        **chosen,
    )
    numbers = ("success", "status", "fun", "fun_stderr", "nit", "nfev", "failures")
    fields = {name: getattr(result, name).item() for name in numbers}
    recorded = {name: rows for name in ("history", "points") if (rows := getattr(result, name, None))}
    return OptimizeResult(x=result.x, message=result.message, **fields, **recorded)


def _call(x: np.ndarray, scipy_fun: Loss, scipy_args: tuple[Any, ...]) -> Any:
    return as_scalar(scipy_fun(x, *scipy_args))


_ANY_FUNCTION = blackbox(_call)  # one loss for all, so that a new `fun` compiles nothing


def _watcher(callback: Callable[..., Any]) -> Callable[[Progress], None]:
    """As in SciPy, the name of its argument says what the callback gets, and only `StopIteration` stops the run."""
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-in functions have no signature
        wants_result = False

    def watch(seen: Progress) -> None:
        x = np.array(seen.x)
        if wants_result:
            result = OptimizeResult(x=x, fun=float(seen.measured), nit=int(seen.nit), nfev=int(seen.nfev))
            callback(intermediate_result=result)
        else:
            callback(x)

    return watch


def _warn_of_unused(options: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    unused = [name for name, value in options.items() if value is not None]
    derivatives = [name for name in unused if name in ("jac", "hess", "hessp")]
    if derivatives:
        message = f"jspsa only measures `fun`, and does not use {', '.join(derivatives)}."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if unknown := [name for name in unused if name not in derivatives]:
        known = ", ".join(("maxiter", "maxfev", "seed", "disp", *_PASSED_ON))
        message = f"Unknown solver options: {', '.join(unknown)}. The options of jspsa are {known}."
        warnings.warn(message, OptimizeWarning, stacklevel=4)
