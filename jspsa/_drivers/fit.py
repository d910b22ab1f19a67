"""`fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from jspsa._core.types import Loss, Method, PathLike, Tree
from jspsa._drivers.earlier import Earlier
from jspsa._drivers.minimize import solve
from jspsa._losses.misfit import misfit
from jspsa._problem.job import Devices, Job, Recorded
from jspsa._results.result import Result
from jspsa._supervise.loop import Progress


def fit(
    model: Loss,
    x0: Tree,
    data: Tree,
    method: Method | None = None,
    *,
    key: Any,
    sigma: Tree = None,
    covariance: Any = None,
    prior: Tree = None,
    steps: int | None = None,
    max_evals: int | None = None,
    lower: Tree = None,
    upper: Tree = None,
    scale: Tree = None,
    integer: Tree = None,
    log: Tree = None,
    maximize: bool = False,
    extras: Mapping[str, Any] | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    target: float | None = None,
    patience: int = 3,
    final_evals: int | None = None,
    record: Recorded = None,
    every: int = 1,
    callback: Callable[[Progress], Any] | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices = None,
    earlier: Earlier = None,
    asynchronous: bool = False,
    projection: Callable[[Tree], Tree] | None = None,
) -> Result:
    """Calibrate a noisy simulator: find the parameters whose mean output matches the data, and their errors.

    It is `minimize` on `misfit(model, data, sigma)`, and takes its other arguments. The result also has `x_interval`,
    `x_draws`, `x_stderr`, `x_covariance` and `fitted`, and its `fun` is the misfit of the mean output. The errors hold
    the data's noise and what the simulator's own leaves in the answer. They assume that the model can fit the data.

    Args:
        model: `model(x)` or `model(x, key)`, or a `blackbox`, whose output is shaped like `data`. One call is one
            measurement, and it has failed if its output is not finite where there is data.
        x0: The start: any pytree of numbers. A dict reaches the model with its keys sorted.
        data: An array, a pandas Series or DataFrame, or a dict or other pytree of them, of any lengths.
            NaN and masked entries are missing.
        method: The default is `gauss_newton(max_evals)`. Any other sees only the sum of squares, and gives no errors.
        key: A JAX key or an int. The same key gives the same run.
        sigma: The data's noise. "simulator" if the data is like one run of the model, as an outbreak is. Otherwise its
            errors are independent, and this is "poisson" for counts, a JAX function from a series' means to their
            standard deviations, or those numbers themselves; or a dict with one of these for each series.
            Without it the residuals estimate one standard deviation for all.
        covariance: In place of `sigma`, that of the flattened data, whose dicts are in the order of their keys.
        prior: A normal distribution's centre and standard deviation for some parameters, as `{"days": (6.0, 1.5)}`.
            Where `log` is set, the second is that of the logarithm.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> t = jnp.linspace(0, 4, 20)
        >>> def decay(x, key):
        ...     return x["size"] * jnp.exp(-x["rate"] * t) + 0.1 * jax.random.normal(key, t.shape)
        >>> data = 5 * jnp.exp(-0.7 * t)
        >>> result = jspsa.fit(decay, {"size": 3.0, "rate": 1.0}, data, sigma=0.1, key=0, max_evals=200)
        >>> f"{result.x['rate']:.1f} ± {result.x_stderr['rate']:.2f}"
        '0.7 ± 0.02'
    """
    return solve(Job.of(locals(), loss=misfit(model, data, sigma, covariance=covariance, prior=prior)), fits=True)
