"""`minimize` and `study`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from jspsa._core import checks
from jspsa._core.devices import outside_mesh, uncommitted
from jspsa._core.types import Loss, Method, PathLike, Tree
from jspsa._drivers.default import with_method
from jspsa._drivers.earlier import Earlier, with_earlier
from jspsa._engines.compiled.engine import CompiledEngine
from jspsa._engines.engine import driver_scope
from jspsa._engines.host.asynchronous import AsynchronousEngine
from jspsa._engines.host.engine import HostEngine
from jspsa._problem.job import Devices, Job, Recorded
from jspsa._problem.prepare import prepare
from jspsa._results.result import Result, arrays_of
from jspsa._supervise.loop import Progress, supervise


def minimize(
    loss: Loss,
    x0: Tree,
    method: Method | None = None,
    *,
    key: Any,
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
    at_evals: Sequence[int] | None = None,
    callback: Callable[[Progress], Any] | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Devices = None,
    earlier: Earlier = None,
    asynchronous: bool = False,
    projection: Callable[[Tree], Tree] | None = None,
) -> Result:
    """Minimize a noisy loss in one compiled loop.

    It works under `jax.jit` and `jax.vmap`, without `callback`, `time_limit` and `checkpoint`. Ctrl-C returns the
    result so far. An exception from the loss or the callback carries that result as `partial_result`.

    Args:
        loss: `loss(x)` or `loss(x, key)`, returning a real scalar; or a `blackbox`. NaN or infinity is a failed
            measurement, which is left out and counted.
        x0: The start: any pytree of numbers, or a function of a key that draws one. A flat list is one array.
            A dict reaches the loss with its keys sorted.
        method: Any Optax transformation that measures the loss. The default is `auto(max_evals)`. It is
            `surrogate(max_evals)` for a `blackbox` with up to 12 parameters and 500 measurements, and wherever
            `earlier`, `asynchronous` or constraints need it. `Result.method` says which ran.
        key: A JAX key or an int. The same key gives the same run.
        steps: The most steps. With no method it means `max_evals=2 * steps`.
        max_evals: A hard cap on all measurements, those for `fun` included.
        lower: Lower bounds: a scalar, a tree shaped like `x0`, or a dict that names some of its entries. None is no
            bound. No probe leaves them.
        upper: Upper bounds, likewise.
        scale: The size of a typical change, likewise. The method works on `x / scale`, so its gains and the
            tolerances are in these units.
        integer: A boolean mask, likewise. The loss sees whole numbers there, and `Result.x` is rounded.
        log: A mask, likewise, of positive parameters that may span decades. The method moves on their logarithm, and
            `scale` is a change in that. The loss, the bounds and the result keep your units.
        maximize: Seek the greatest value. Everything that is reported keeps the loss's own sign.
        extras: Keyword arguments for the loss. Numbers and arrays are traced; anything else is compiled in.
        xtol: Stop when a step is no longer than this.
        gtol: Stop when the gradient estimate is no longer than this.
        target: Stop when the loss is at least this good. Most methods know it only at their probes around `x`.
        patience: For how many steps in a row one of those three must hold.
        final_evals: Fresh measurements for `fun`. Two or more give it a standard error. The default is 1, and for
            `auto` and `surrogate` a tenth of the budget, up to 40.
        record: What the history holds: any of "x", "measured" (the mean of the step's measurements, which is free),
            "fun" (one more measurement at `x` for each row), "gradient", "failures" and "state". Or a dict from names
            of your own to those, or to JAX functions of `x`. "points" keeps every measurement, in `Result.points`.
        every: Steps between rows of the history, and between calls of `callback`.
        at_evals: In place of `every`, counts of measurements. The row for each shows the run after the last step that
            stayed within it, so 0 is the start and `max_evals` the end. Its "nfev" is what had been spent by then.
        callback: Called with a `Progress`. It stops the run by returning True or raising `StopIteration`.
        time_limit: Seconds for the steps and the measurements for `fun`. At least one step is taken.
        checkpoint: A file to save the run in as it goes. The same call resumes from it, and a larger budget carries
            the run on.
        progress: Whether to show a bar. By default a long run shows one on a terminal or in a notebook.
        devices: A list of devices or a mesh, over which to spread each batch of probes of an expensive loss.
        earlier: Measurements of this loss to start from: a `Result` with points, the path of a checkpoint, a dict
            like `Result.points`, or a list of those. They count in no budget, and may lie outside the bounds.
        asynchronous: Give each worker of a `blackbox` a new point as soon as it is free. The run then depends on the
            order in which the calls end.
        projection: A JAX function that gives the nearest point of a set, such as
            `optax.projections.projection_simplex`. The loss sees only such points, and `x` is one.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> def loss(x, key):
        ...     return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)
        >>> result = jspsa.minimize(loss, [0.0, 0.0], jspsa.spsa(a=0.3, c=0.5), key=0, max_evals=401)
        >>> result.x.round(1).tolist(), int(result.nfev), result.message
        ([1.0, 1.0], 401, 'The budget is used up.')
    """
    return solve(Job.of(locals()))


def study(
    loss: Loss,
    x0: Tree,
    method: Method | None = None,
    *,
    key: Any,
    replicates: int,
    devices: Devices = None,
    reduce: Callable[[jax.Array], Tree] | None = None,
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
    at_evals: Sequence[int] | None = None,
    callback: Callable[[Progress], Any] | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    projection: Callable[[Tree], Tree] | None = None,
) -> Result:
    """Make many independent runs of `minimize` at once. The result has a leading axis of replicates.

    Replicate i is `minimize(..., key=jax.random.fold_in(key, i))`, rounding aside, whatever the number of replicates
    or devices. Budgets are for each replicate. Replicates step together, so a JAX loss is also computed, and the
    values dropped, for those that have stopped or need a smaller batch; `nfev` counts what each one used.
    The arguments that are not listed here are those of `minimize`.

    Args:
        replicates: How many runs.
        devices: A list of devices or a mesh, over which to spread the replicates. The default is all local devices.
        reduce: A JAX function that takes the leading axis of replicates out of each recorded array, such as
            `lambda v: jnp.median(v, axis=0)`. It is applied as the study runs, so that memory does not grow with
            replicates times steps. "nit" and "nfev" are reduced to their greatest.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> loss = lambda x, key: jnp.sum((x - 1) ** 2) + jax.random.normal(key)
        >>> start = lambda key: jax.random.uniform(key, (3,), minval=-5, maxval=5)
        >>> many = jspsa.study(loss, start, jspsa.spsa(a=0.3, c=1.0, A=10), key=0, replicates=1000, steps=200)
        >>> many.x.shape, many.x.mean(axis=0).round(1).tolist()
        ((1000, 3), [1.0, 1.0, 1.0])
    """
    return solve(Job.of(locals(), replicates=checks.whole("replicates", replicates)))


def solve(job: Job, *, fits: bool = False) -> Result:
    """Choose the method and the engine, and run it."""
    job = with_method(with_earlier(job), fits=fits)
    if job.asynchronous:
        return supervise(AsynchronousEngine(job))
    if job.devices is None or job.is_black_box or jax.sharding.get_abstract_mesh().empty:
        return _run(job)
    with outside_mesh():
        result = _run(job)
        return dataclasses.replace(result, **uncommitted(arrays_of(result)))  # so that it can be used in that mesh


def _run(job: Job) -> Result:
    with driver_scope():
        traced = None if job.is_black_box else prepare(job, on_host=False)
    if traced is None:
        return supervise(HostEngine(job))
    engine = CompiledEngine(traced)
    if not engine.is_traced:
        return supervise(engine)
    for name in ("callback", "time_limit", "checkpoint"):
        if getattr(job.supervision, name) is not None:
            raise ValueError(
                f"`{name}` needs the host, so it cannot be used under `jit` or `vmap`. Call the driver directly."
            )
    return engine.run_whole()
