"""From a `Job` to its trace. The user's functions are traced at every call, so what runs is what they compute now."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from jspsa._batching.layout import make_mesh
from jspsa._core import checks, trees
from jspsa._core.space import Space, is_readable
from jspsa._core.types import Array, Loss, Method, Tree
from jspsa._losses import loss
from jspsa._losses.host_function import HostFunction
from jspsa._losses.loss import Difference
from jspsa._losses.misfit import Misfit
from jspsa._measuring import ledger
from jspsa._measuring.ledger import Evaluate, Ledger, Request
from jspsa._measuring.objective import unwrap
from jspsa._measuring.recipe import as_value
from jspsa._problem import update as updates
from jspsa._problem.cache import Cache
from jspsa._problem.domain import make_space
from jspsa._problem.functions import StandIn, TracedLoss, trace_steadily, warn_of_unused_extras
from jspsa._problem.job import Job
from jspsa._problem.start import Complete, as_parameters, driver_key, split_data
from jspsa._problem.traced import Traced, trace
from jspsa._problem.traced_job import Landscape, TracedJob, probe_sharding
from jspsa._problem.update import Costs, Recorder

_COUNT = jax.ShapeDtypeStruct((), np.int32)
_methods = Cache()


@functools.cache
def _key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


class Prepared(NamedTuple):
    """A job with its trace, and what of that does not shape the program.

    Attributes:
        functions: What each batch of a step measures; None for the loss itself.
        complete: Puts back the leaves of `x0` that are not numbers.
        update: `update(evaluate, landscape, x, state, key, spare)` is the method's step, not traced.
    """

    job: Job
    traced: TracedJob
    costs: Costs
    functions: tuple[Loss | None, ...]
    complete: Complete
    update: Callable[..., Any]

    @property
    def calls_host(self) -> bool:
        """Whether the method holds a black box of its own, which only its trace shows."""
        return any(isinstance(function, HostFunction) for function in self.functions)

    def check_point(self, x: Tree) -> None:
        """Let the method's blocks look at a concrete point, to warn of what would bend the answer there."""
        for check in self.costs.checks:
            if not checks.is_traced(self.traced, jax.lax.optimization_barrier(np.True_)):
                check(self.traced.space, x)


def prepare(job: Job, *, on_host: bool) -> Prepared:
    """Trace a job in the precision that is enabled. With `on_host`, the loss and its extras stay out of the trace."""
    x0, x, complete = _start(job.x0)
    space = make_space(job.domain, job.x0, x, drawn=x0 is not x)
    extras, complete_extras = split_data({} if on_host else job.extras)
    function, is_difference = unwrap(job.loss), isinstance(job.loss, Difference)
    observations = job.loss.observations if isinstance(job.loss, Misfit) else None

    def measure(points: tuple[Tree, ...], key: Array, extras: list[Any]) -> Array:
        read = loss.as_scalar if observations is None else observations.ravel
        return loss.call(function, tuple(map(complete, points)), key, complete_extras(extras), read)

    def update(evaluate: Evaluate, landscape: Landscape, x: Tree, state: Any, key: Array, spare: Array) -> Any:
        account = Ledger(evaluate, spare)
        objective = landscape.objective(x, account, extras=complete_extras(landscape.extras), complete=complete)
        return *updates.update(job.method, objective, state, key), account

    remedy = "Take its noise from a `key` argument, or wrap it as `jspsa.blackbox(loss)`."
    points = (x, x) if is_difference else (x,)
    measured = None if on_host else trace_steadily("The loss", remedy, measure, points, _key(), extras)
    seeded = loss.is_seeded(function, len(points))
    landscape = Landscape(
        measured, extras, observations, space, is_difference, seeded, job.maximize, job.threefry_normals
    )

    many = job.replicates is not None and job.devices is None and jax.default_device.value is None
    mesh = None if on_host else make_mesh(jax.local_devices() if many else job.devices)
    spread = probe_sharding(mesh, job.replicates)
    recording, stopping = job.recording, job.stopping
    trace_method = functools.partial(_trace_method, job.method.init, update, landscape, x, spread, recording.points)
    # Tracing a method takes longer than a small study, so one that is made of plain numbers is traced once.
    recipe = as_value(job.method)
    init, step, costs, functions = (
        _methods.get(trace_method, (landscape, x), recipe, spread, recording.points) if recipe else trace_method()
    )
    sources = recording.sources.items()
    traced = TracedJob(
        x0=x0,
        key=driver_key(job.key),
        landscape=landscape,
        init=init,
        update=step,
        observers={name: trace(lambda x, f=f: f(complete(x)), x) for name, f in sources if callable(f)},
        xtol=stopping.xtol,
        gtol=stopping.gtol,
        target=stopping.target,
        patience=stopping.patience,
        record=tuple((name, source) for name, source in sources if not callable(source)),
        every=recording.every,
        points=recording.points,
        self_tuning=costs.self_tuning,
        paired=costs.paired,
        replicates=job.replicates,
        mesh=mesh,
    )
    prepared = Prepared(job, traced, costs, functions, complete, update)
    if on_host or not prepared.calls_host:
        _warn(prepared, x)
    return prepared


def _start(x0: Any) -> tuple[Tree | Traced, Tree, Complete]:
    """The start or its function, the parameters or their shapes, and the function that completes them."""
    if not trees.is_function(x0):
        x, complete = as_parameters(x0)
        return x, x, complete
    completions = []

    def draw(key: Array) -> Tree:
        x, complete = as_parameters(x0(key))
        completions.append(complete)
        return x

    drawn = trace_steadily("`x0`", "Draw the start from its key, with `jax.random`.", draw, _key())
    return drawn, drawn.result, completions[0]


def _trace_method(
    init: Callable[[Tree], Any],
    update: Callable[..., Any],
    landscape: Landscape,
    x: Tree,
    spread: NamedSharding | None,
    keep_points: bool,
) -> tuple[Traced, Traced, Costs, tuple[Loss | None, ...]]:
    on_host, seen = landscape.function is None, []

    def on_device(request: Request) -> Array:
        if isinstance(request.function, HostFunction):  # the job is then traced again, for the host
            return jnp.zeros(request.shape)
        return ledger.evaluate(request, spread)

    def step(landscape: Landscape, x: Tree, state: Any, key: Array, spare: Array, told: Any) -> Any:
        recorder = Recorder(updates.replaying(told) if on_host else on_device, keep=on_host or keep_points)
        *outputs, account = update(recorder, landscape, x, state, key, spare)
        functions = tuple(None if isinstance(f, StandIn | TracedLoss) else f for f in recorder.functions)
        seen.append((Costs.of(account), functions))
        return *outputs, recorder.batches

    first = trace(lambda space, x: updates.storable(init(space.to_method(x))), landscape.space, x)
    traced = trace(step, landscape, x, first.result, _key(), _COUNT, None)
    _, state, _, batches = traced.result
    grows = _types(state) != _types(first.result)
    if grows:
        first = trace(lambda space, x, given=first: updates.grown(given(space, x), state), landscape.space, x)
    if grows or on_host:
        told = [batch.values for batch in batches] if on_host else None
        traced = trace(step, landscape, x, first.result, _key(), _COUNT, told)
    if _types(traced.result[1]) != _types(first.result):
        raise TypeError(
            f"The state of `method` must keep its shapes, but a step turns {_types(first.result)} into "
            f"{_types(traced.result[1])}. Let `init` return arrays of the shapes that a step does."
        )
    return first, traced, *seen[-1]


def _types(tree: Tree) -> list[str]:
    return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]


def _warn(prepared: Prepared, x: Tree) -> None:
    job, points = prepared.job, 2 if prepared.traced.landscape.is_difference else 1
    measured = [(unwrap(job.loss), points), *((function, 2) for function in prepared.functions if function)]
    if job.extras:
        warn_of_unused_extras(job.extras, measured, job.method.update)
    if not prepared.traced.draws_start:
        _check_resolution(job.method, x, prepared.traced.space)
        prepared.check_point(x)


def _check_resolution(method: Method, x0: Tree, space: Space) -> None:
    """Let the method's `init` see the concrete start, so that it can warn of a perturbation that is too small."""
    if not all(map(is_readable, jax.tree.leaves((x0, space)))):
        return
    for mask in (space.integer, space.log):  # their probes are widened to whole units, or grow with them
        if mask is not None:
            x0 = jax.tree.map(lambda leaf, marked: np.where(marked, np.zeros_like(leaf), leaf), x0, mask)
    if space.scale is not None:
        x0 = jax.tree.map(
            lambda leaf, unit: np.asarray(np.asarray(leaf, unit.dtype) / np.asarray(unit)), x0, space.scale
        )
    jax.eval_shape(lambda: method.init(x0))
