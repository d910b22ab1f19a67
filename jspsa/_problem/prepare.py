"""From a `Job` to its trace. The user's functions are traced at every call, so what runs is what they compute now."""

import dataclasses
import functools
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from jspsa._batching.layout import make_mesh
from jspsa._core import trees
from jspsa._core.checks import is_traced, warn
from jspsa._core.devices import is_tied_to_mesh, uncommitted
from jspsa._core.packing import Packed, unpacked
from jspsa._core.space import Box, Space, is_readable
from jspsa._core.types import Array, Method, Tree
from jspsa._losses.host_function import HostFunction
from jspsa._losses.loss import call, is_seeded
from jspsa._losses.misfit import Observations
from jspsa._losses.response import Marked, response_of, unwrap, with_shape
from jspsa._measuring import ledger
from jspsa._measuring.archive import Archive, archive_in, map_archive
from jspsa._measuring.ledger import Ledger, Request
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import as_value
from jspsa._problem import update as updates
from jspsa._problem.cache import Cache
from jspsa._problem.chain import check_order
from jspsa._problem.description import described
from jspsa._problem.domain import Domain, make_space
from jspsa._problem.functions import StandIn, TracedLoss, trace_steadily, warn_of_unused_extras
from jspsa._problem.job import Job
from jspsa._problem.projection import with_projection
from jspsa._problem.start import Complete, as_parameters, driver_key, split_data
from jspsa._problem.traced import Traced, trace
from jspsa._problem.traced_job import TracedJob, probe_sharding
from jspsa._problem.update import Costs, Measurements
from jspsa._transforms.constraints import warn_if_skewed

_COUNT = jax.ShapeDtypeStruct((), np.int32)
_MANY_SCALARS = 4  # fewer cost little time
_methods = Cache()


@functools.cache
def _key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def prepare(job: Job, *, on_host: bool) -> TracedJob | None:
    """Trace a job in the precision that is enabled. With `on_host`, the loss and its extras stay out of the trace.

    Without it the result is None if the method holds a black box of its own, which only its trace shows.
    """
    many = job.replicates is not None and job.devices is None and jax.default_device.value is None
    mesh = None if on_host else make_mesh(jax.local_devices() if many else job.devices)
    freed = uncommitted if on_host or mesh or job.devices is not None else lambda tree: tree
    x0, x, complete = _start(freed(job.x0))
    space = make_space(Domain(*(map(freed, job.domain))), job.x0, x, drawn=x0 is not x)
    space = with_projection(space, job.domain.projection, x, complete)
    response = described(response_of(with_shape(job.loss, (complete(x),), job.extras)), job.x0, x, space)
    if on_host and x0 is x and _is_worth_packing(job, x) and not is_traced(x, space):
        x0 = x = Packed.of(x)
        space, complete = _packed_space(space, x), lambda x, complete=complete: complete(unpacked(x))  # type: ignore[misc]
    extras, complete_extras = split_data({} if on_host else freed(job.extras))
    function, earlier = unwrap(job.loss), _usable(job.earlier, space, x)
    seeded = is_seeded(function, response.points)

    def measure(points: tuple[Tree, ...], key: Array, extras: list[Any]) -> Array:
        return call(function, tuple(map(complete, points)), key, complete_extras(extras), response.traced)

    def objective(loss: Marked, space: Space, x: Tree, account: Ledger) -> Objective:
        given = {} if on_host else complete_extras(loss.function.extras)  # type: ignore[attr-defined]
        return Objective(loss, x, given, space, job.maximize, account, complete)

    remedy = "Take its noise from a `key` argument, or wrap it as `jspsa.blackbox(loss)`."
    measured = None if on_host else trace_steadily("The loss", remedy, measure, (x,) * response.points, _key(), extras)
    loss = Marked(StandIn(seeded) if measured is None else TracedLoss(measured, extras, seeded), response)

    sources = job.recording.sources.items()
    observers = {name: trace(lambda x, f=f: f(complete(x)), x) for name, f in sources if callable(f)}
    if mesh is not None and is_tied_to_mesh((loss, x0, observers)):
        if job.devices is not None:
            warn("`devices` has no effect, since the loss is tied to a mesh of its own. Give its arrays in `extras`.")
        mesh, freed = None, lambda tree: tree
    recording, stopping, problem = job.recording, job.stopping, (loss, space, x, earlier)
    options = probe_sharding(mesh, job.replicates), recording.points
    trace_method = functools.partial(_trace_method, job.method, objective, problem, *options)
    # Tracing a method takes longer than a small study, so one that is made of plain numbers is traced once.
    recipe = as_value(job.method)
    parts = _methods.get(trace_method, problem, recipe, job.maximize, *options) if recipe else trace_method()
    if not on_host and any(isinstance(own, HostFunction) for own in parts["functions"]):
        return None

    traced = TracedJob(
        x0=x0,
        key=driver_key(freed(job.key)) if earlier is None else _key_after(earlier, freed(job.key)),
        loss=loss,
        space=space,
        earlier=earlier,
        observers=observers,
        xtol=stopping.xtol,
        gtol=stopping.gtol,
        target=stopping.target,
        maximize=job.maximize,
        patience=stopping.patience,
        at_evals=recording.at_evals,
        most_cost=parts["costs"].fixed + parts["costs"].optional,
        sources=tuple((name, source) for name, source in sources if not callable(source)),
        every=recording.every,
        points=recording.points,
        self_tuning=parts["costs"].self_tuning,
        paired=parts["costs"].paired,
        replicates=job.replicates,
        mesh=mesh,
        **parts,
    )
    kept = {"given": job, "complete": complete, "costs": parts["costs"], "functions": parts["functions"]}
    traced = dataclasses.replace(freed(traced), **kept)  # with the arrays that the functions have closed over
    _check(traced, x)
    return traced


def _key_after(earlier: Archive, key: Any) -> Array:
    """With the key that made those measurements, a run would meet their noise again."""
    return jax.random.fold_in(driver_key(key), np.uint32(zlib.crc32(earlier.points.tobytes())))


def _usable(earlier: Archive | None, space: Space, x: Tree) -> Archive | None:
    if earlier is None or space.log is None:
        return earlier
    log = np.concatenate(jax.tree.leaves(jax.tree.map(lambda m, v: np.broadcast_to(m, v.shape).ravel(), space.log, x)))
    if not (kept := np.all(earlier.points[:, log] > 0, axis=1)).all():
        warn(f"{np.sum(~kept):,} rows of `earlier` are not positive where `log` is set, and are left out.")
    return Archive.of(*(column[kept] for column in earlier[:4]))


def _is_worth_packing(job: Job, x: Tree) -> bool:
    """A mask, `reduce`, `projection` or block from elsewhere may treat each leaf in its own way, and must see them."""
    is_blind = as_value(job.method) is not None and job.recording.reduce is None and job.domain.projection is None
    is_blind = is_blind and not hasattr(job.method.update, "by_leaf")
    return is_blind and sum(leaf.ndim == 0 for leaf in jax.tree.leaves(x)) > _MANY_SCALARS


def _packed_space(space: Space, x: Packed) -> Space:
    trees_of = {name: getattr(space, name) for name in ("scale", "integer", "log", "unscaled")}
    packed = {name: x.alike(tree) for name, tree in trees_of.items() if tree is not None}
    return space._replace(box=space.box and Box(*map(x.alike, space.box)), **packed)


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
    method: Method,
    objective: Callable[..., Objective],
    problem: tuple[Marked, Space, Tree, Archive | None],
    spread: NamedSharding | None,
    keep_points: bool,
) -> dict[str, Any]:
    """The fields of a `TracedJob` that come from the method."""
    on_host, where = isinstance(problem[0].function, StandIn), problem[:3]
    seen: dict[str, Any] = {}

    def init(loss: Marked, space: Space, x: Tree, earlier: Archive | None) -> Any:
        def begun(own: Archive) -> Archive:
            room = own.room(loss.response.size) + (0 if earlier is None else len(earlier.states))
            archive = Archive.empty(room, x, loss.response.size)
            return archive if earlier is None else archive.add(objective(loss, space, x, Ledger()).archived(earlier))

        return updates.storable(map_archive(begun, method.init(space.to_method(x))))

    def step(loss: Marked, space: Space, x: Tree, state: Any, key: Array, spare: Array, told: Any) -> Any:
        requests: list[Request] = []
        batches = []

        def evaluate(request: Request) -> Any:
            is_elsewhere = isinstance(request.function, HostFunction)
            answer = jnp.zeros(request.shape) if is_elsewhere or on_host else ledger.evaluate(request, spread)
            if on_host or keep_points:
                batches.append(Measurements.of(request, answer))
            requests.append(request)
            return answer if told is None else told[len(requests) - 1]

        account = Ledger(evaluate, spare)
        outputs = updates.update(method, objective(loss, space, x, account), state, key)
        if space.projection is not None and (space.scale is not None or space.log is not None):
            account.checks.append(lambda space, x: warn_if_skewed("projection", space.clip, space, x))
        seen["functions"] = tuple(None if r.function is loss.function else r.function for r in requests)
        seen["costs"] = Costs.of(account, requests)
        return *outputs, batches

    first = trace(init, *problem)
    traced = trace(step, *where, first.result, _key(), _COUNT, None)
    _, state, _, batches = traced.result
    grows, costs = _types(state) != _types(first.result), seen["costs"]
    if grows:
        first = trace(lambda *problem, given=first: updates.grown(given(*problem), state), *problem)
    if grows or on_host:
        told = [archive_in(state) if i == costs.remembered else batch.values for i, batch in enumerate(batches)]
        traced = trace(step, *where, first.result, _key(), _COUNT, told if on_host else None)
    if _types(traced.result[1]) != _types(first.result):
        raise TypeError(
            f"The state of `method` must keep its shapes, but a step turns {_types(first.result)} into "
            f"{_types(traced.result[1])}. Let `init` return arrays of the shapes that a step does."
        )

    def posterior(loss: Marked, space: Space, x: Tree, state: Any) -> Any:
        function, kind = costs.posterior
        is_own = lambda node: isinstance(node, kind)
        own = next(filter(is_own, jax.tree.leaves(state, is_own)))
        return function(own, space.to_method(x), objective(loss, space, x, Ledger()))

    conclusion = costs.posterior and trace(posterior, *where, first.result)
    return seen | {"init": first, "update": traced, "posterior": conclusion, "costs": costs._replace(posterior=None)}


def _types(tree: Tree) -> list[str]:
    return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]


def _check(job: TracedJob, x: Tree) -> None:
    given, space = job.given, job.space
    check_order(given.method, x, space.box is not None, {} if job.on_host else given.extras)
    if isinstance(job.response, Observations) and not (job.posterior and job.posterior.result.assessment):
        job.response.require_plain_sum()
    if given.earlier is not None:
        job.require_archive("earlier")
    if given.extras:
        measured = [(unwrap(given.loss), job.response.points), *((own, 2) for own in job.functions if own)]
        warn_of_unused_extras(given.extras, measured, given.method.update)
    if not job.draws_start:
        _check_resolution(given.method, x, space)
        job.check_point(x)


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
