"""The method: measure the planned points, fit the model again, go to its minimum, and plan the next points."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.custom_batching import sequential_vmap

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import Space, check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._core.vectors import ratio, squares
from jspsa._core.xla import as_data
from jspsa._measuring.archive import EMPTY, Archive
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.posterior import Posterior
from jspsa._measuring.recipe import recipe
from jspsa._methods.surrogate import design, fitting
from jspsa._methods.surrogate.chart import NO_BOUND, Chart
from jspsa._methods.surrogate.model import Model, walls_among
from jspsa._methods.untuned import kept_for_fun
from jspsa._transforms.bounds import bounded

_ROUNDS = 32  # steps in a budget, unless `workers` makes them fewer
_MOST_ROWS, _MOST_PLANNED, _MOST_PARAMETERS, _MOST_OUTCOMES = 512, 256, 100, 32
_EXPLORING = 0.5  # the share of the measurements in which every second one looks for another valley
_BLIND = 16  # the first model waits for so many measurements and two for each parameter, or a quarter of the budget
_DARING = 0.25  # the answer's `risk` of failing at first. It falls with the measurements that are left to try it
_FREEDOM = 8  # of the intervals: a process has few independent bumps by which to know its own amplitude
_LEAST_PAIRED = 4  # measurements in a step, since only those can share a seed


class SurrogateState(NamedTuple):
    """`centre` is the model's minimum. The parameters follow it once it is shown to beat `start`."""

    count: Array  # type: ignore[assignment]
    archive: Archive
    start: Array
    centre: Array
    plan: Array  # the next points and the numbers of their seeds. Where it is infinite, they are scattered
    leeway: Array  # a factor on the spans that no bounds set
    hyper: Array  # each outcome's hyperparameters
    known: Array  # whether those have been fitted
    unlearned: Array  # the measurements that have come since
    covariance: Array  # of the minimizer
    slices: Array  # along each parameter: its values, and the loss less two errors, as it is, and plus two


@recipe
def surrogate(max_evals: int, *, workers: int | None = None, paired: bool = False) -> Method:
    """For costly measurements: a model of all of them says where the minimum is, and where to measure next.

        model:    y = f(x) + noise, f a Gaussian process, the noise growing with f above its least value
        answer:   x = the minimum of the mean of f, where each constraint's mean holds by two errors
        measure:  where that most lowers the expected regret, tr(H⁻¹ Cov ∇f(x)) / 2

    In the first half of the budget, every second point goes where f may be lowest. The parameters stay at the start
    until x is shown to beat it. It serves `earlier`, `asynchronous`, `AskTell.ask(n)` and `constrained`, and its result
    has `x_interval`, `x_draws` and `plot.slices`. It searches the whole of the bounds, or without them, as far as
    `scale` or the size of the start suggests, and further as it travels.

    A step costs a 32nd of the budget, up to 16 measurements, and some milliseconds for each. The model holds 512
    measurements, the newest and the nearest, and takes up to 100 parameters. Where measurements are cheap, use `auto`.

    Args:
        max_evals: The budget to plan for, and a driver's budget if it has none. A tenth, up to 40, is left for `fun`.
        workers: How many measurements can be made at once. A step then costs a multiple of this.
        paired: Give several measurements one key (common random numbers), and model the noise that they share.

    Examples:
        >>> import jax, jspsa
        >>> loss = lambda x, key: (x - 3) ** 2 + 0.1 * jax.random.normal(key)
        >>> result = jspsa.minimize(loss, 0.0, jspsa.surrogate(30), key=0, lower=-10, upper=10)
        >>> round(float(result.x))
        3
    """
    max_evals, paired = checks.whole("max_evals", max_evals), checks.flag("paired", paired)
    at_once = 1 if workers is None else min(checks.whole("workers", workers), max_evals)
    final_evals = functools.partial(kept_for_fun, workers=at_once)
    evals = max(max_evals - final_evals(max_evals), 1)
    size = at_once * math.ceil(max(min(evals, _MOST_ROWS) / _ROUNDS, _LEAST_PAIRED * paired) / at_once)

    def init(params: Tree) -> SurrogateState:
        check_params(params)
        if (p := trees.size(params)) > _MOST_PARAMETERS:
            raise ValueError(
                f"`surrogate` has a limit of {_MOST_PARAMETERS} parameters, and there are {p:,}. Use `auto`."
            )
        x, zeros = trees.ravel(params).astype(float), lambda *shape, dtype=float: jnp.zeros(shape, dtype)
        return SurrogateState(
            count=zeros(dtype=jnp.int32),
            archive=Archive.empty(max(evals, size), params),
            start=x + 0,
            centre=x + 0,
            plan=zeros(_MOST_PLANNED, p + 1) + jnp.inf,
            leeway=zeros() + 1,
            hyper=zeros(_MOST_OUTCOMES, fitting.count_hyperparameters(p, paired)),
            known=zeros(_MOST_OUTCOMES, dtype=bool),
            unlearned=zeros(dtype=jnp.int32),
            covariance=jnp.diag(zeros(p) + jnp.inf),
            slices=zeros(4, p, design.SLICE) + jnp.inf,
        )

    def step(
        _: Tree, state: SurrogateState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, SurrogateState]:
        if paired:
            objective.require_pairing()
        if objective.response.size > _MOST_OUTCOMES:
            raise ValueError(
                f"`surrogate` has a limit of {_MOST_OUTCOMES - 1} constraints. Return the largest of each group."
            )
        before, where = objective.recall(state.archive), (objective.space, objective.like)
        chart = Chart.around(state.centre, state.start, state.leeway, *where)
        turns = (before.arrived + jnp.sum(before.out) + jnp.arange(size)).astype(jnp.int32)
        scattered = chart.outer(design.scatter(chart.frame(*where), seed.fold("scatter"), turns))
        plan = _padded(state.plan, size)
        plan = jnp.where(plan < jnp.inf, plan, jnp.column_stack([scattered, size + jnp.arange(size) // 2]))
        points = jnp.where(turns[:, None] == 0, state.start[None], plan[:, :-1])
        count = jnp.where((state.count == 0) & before.done.any(), 0, size)  # `earlier` rows are modelled first
        shared: Array | int = plan[:, -1].astype(jnp.int32) if paired else 1
        archive = objective.remember(before, points, seed, shared=shared, count=count)
        unlearned = state.unlearned + jnp.sum(archive.news_since(before), dtype=jnp.int32)

        # One replicate at a time: each has matrices of its own, and loops of its own lengths.
        think = sequential_vmap(functools.partial(_think, size=min(size, _MOST_PLANNED), paired=paired))
        state = state._replace(archive=archive, unlearned=unlearned)
        state, answer, reports = think(state, *where, seed.fold("design"), as_data(evals))
        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True, workers=workers, **reports)
        objective.report(posterior=_posterior)
        updates = bounded(trees.unravel(answer - trees.ravel(params), params), params, objective.box)
        return updates, state._replace(count=optax.safe_increment(state.count))

    return measuring("surrogate", init, step)


def _padded(plan: Array, rows: int) -> Array:
    return jnp.pad(plan[:rows], ((0, max(rows - len(plan), 0)), (0, 0)), constant_values=jnp.inf)


@functools.partial(jax.jit, static_argnames=("size", "paired"))
@jax.default_matmul_precision("highest")
def _think(
    state: SurrogateState, space: Space, like: Tree, seed: Seed, evals: Array, *, size: int, paired: bool
) -> tuple[SurrogateState, Array, dict]:
    """The state with a new model and plan, the best point, and what to report of it."""
    archive, p, k = state.archive, len(state.start), state.archive.values.shape[1]
    chart = Chart.around(state.centre, state.start, state.leeway, space, like)
    kept = _most_useful(archive, chart.local(archive.points))
    seeds, states = archive.seeds[kept] if paired else None, archive._replace(states=archive.states[kept])
    rows = fitting.Sites(archive.points[kept].astype(chart.spans.dtype), seeds, states.done, states.out, states.failed)
    done, out = jnp.sum(rows.done), jnp.sum(rows.out)
    learn = (~state.known[0] | (2 * state.unlearned >= size) | (out == 0)) & (
        done >= jnp.clip(evals // 4, 2, _BLIND + 2 * p)
    )
    fresh = jnp.where(learn, jnp.maximum(state.unlearned / done, ~state.known[0]), 0)
    columns = archive.values[kept].T, jnp.arange(k) == 0, state.hyper[:k], state.known[:k]
    fit: Any = lambda chart, column: fitting.fit(rows, fresh, chart, *column)
    chart, (processes, hyper, known) = lax.scan(fit, chart, columns)
    rows, frame, spans = rows._replace(points=chart.local(rows.points)), chart.frame(space, like), chart.spans
    daring = jnp.maximum(_DARING * (1 - archive.arrived / evals), _DARING / 100).astype(spans.dtype)
    model = Model(processes, rows, walls_among(rows), daring, frame)

    start = frame.admit(chart.local(state.start))
    x, shape, is_unfit = model.descend(start)
    by_slope, covariance = shape.sensitivity()
    tried = design.candidates(model, start, x, shape, seed, size)
    turns = archive.arrived + out + jnp.arange(size)
    earlier = archive.count - turns[0]
    plan = design.choose(model, tried, shape, by_slope, turns, _EXPLORING * (evals + earlier) - earlier)

    loss, ends = model.loss, tried.means[0, -2:]
    error = jnp.sqrt(jnp.maximum(tried.variances[0, -2:].sum() - 2 * tried.crosses[0, 0, -2], 0))
    fall, levels = ends[0] - ends[1], loss.unwarp(ends)
    has_left, gain = known.any() & ((fall > error) | is_unfit), levels[0] - levels[1]
    is_dull = learn & (jnp.max(jnp.where(rows.done, loss.levels, loss.best)) - loss.best < jnp.sqrt(loss.sizes[4]))
    (centre, stretch), missed = jax.jvp(chart.outer, (x,), (jnp.ones_like(x),)), jnp.where(has_left, 0, x - start)
    plan = plan.at[:, :p].set(chart.outer(plan[:, :p]))
    ahead = by_slope @ (shape.prices @ shape.slopes)  # how far caution keeps it from the mean's minimum
    covariance = (covariance + jnp.outer(missed, missed) + jnp.outer(ahead, ahead)) * jnp.outer(stretch, stretch)
    slices = design.slices(loss, tried)
    slices = jnp.where(known[0], slices.at[0].set(chart.outer(slices[0].T).T), jnp.inf)
    state = state._replace(
        centre=jnp.where(known.any(), centre, state.centre),
        plan=_padded(jnp.where(known.any(), plan, jnp.inf), _MOST_PLANNED),
        leeway=jnp.minimum(state.leeway * jnp.where(is_dull, 2, 1), NO_BOUND),
        hyper=state.hyper.at[:k].set(hyper),
        known=state.known.at[:k].set(known),
        unlearned=jnp.where(learn, 0, state.unlearned),
        covariance=jnp.where(known[0], covariance, jnp.diag(spans + jnp.inf)),
        slices=slices,
    )
    reports = {"gain": (gain, error * ratio(jnp.abs(gain), jnp.abs(fall), 1)), "level": loss.origin + levels[1]}
    return state, jnp.where(has_left, centre, state.start), reports


def _most_useful(archive: Archive, points: Array) -> Array:
    """The rows to model, those that are out last. The newest were chosen for their worth; then come the nearest."""
    is_new = (archive.count - 1 - jnp.arange(len(points))) % len(points) < _MOST_ROWS // 2
    uses = jnp.where(archive.out, 1, jnp.where(archive.states == EMPTY, -jnp.inf, -squares(points) * ~is_new))
    return jnp.argsort(uses)[-_MOST_ROWS:]


def _posterior(state: SurrogateState, params: Tree, objective: Objective) -> Posterior:
    to_user = lambda x: trees.ravel(objective.space.to_user(trees.unravel(x, params)))
    low, mean, high = -state.slices[:0:-1] if objective.maximize else state.slices[1:]
    slices = {"x": jax.vmap(to_user, 1, 1)(state.slices[0]), "low": low, "mean": mean, "high": high}
    return Posterior(state.covariance, _FREEDOM, slices)
