"""One replicate's start and step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jspsa._batching.jaxprs import one_magnitude
from jspsa._core import magnitudes, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._core.xla import materialize
from jspsa._problem.budget import Limits
from jspsa._problem.traced import Traced
from jspsa._problem.traced_job import TracedJob
from jspsa._problem.update import Account, Measurements
from jspsa._results.status import Status
from jspsa._step import recording
from jspsa._step.at_iterate import watch
from jspsa._step.trend import Trend

_GIVE_UP_AFTER = 25  # steps in a row with no finite measurement


class Run(NamedTuple):
    """All that one replicate carries from step to step. A checkpoint stores it by these names."""

    x: Tree
    state: Any
    seed: Seed
    nit: Array
    nfev: Array
    failures: Array
    status: Any
    streak: Array  # steps in a row whose measurements all failed
    calm: Array | None  # steps in a row that met a tolerance
    trend: Trend
    slopes: Trend | None  # of the length of a paired gradient estimate
    safe: Tree  # the latest point whose measurements were no worse than the first
    fun: Any  # the latest measurement at the iterate, if it is recorded
    gradient: Tree  # the latest estimate, if it is recorded
    reports: dict[str, Any]  # the method's latest `gain`, `widened` and `reach`, for the diagnosis
    points: Any  # the measurements of the latest step, if a compiled loop records them
    marks: Any = None  # for each of `at_evals`, what the latest step that ended between it and the one before showed


def start(job: TracedJob, index: Array | None) -> tuple[Run, Array]:
    """Replicate `index`, or for None a single run, and whether its start is finite and within the bounds."""
    seed = Seed.of(job.key if index is None else _replicate_key(job.key, index))
    given = first_point(job, seed)
    x, zero = job.space.clip(given), jnp.zeros((), jnp.int32)
    blank = lambda leaf: jnp.full(leaf.shape, jnp.nan, jnp.result_type(float))
    run = Run(
        x=x,
        state=job.first_state(x),
        seed=seed,
        nit=zero,
        nfev=zero,
        failures=zero,
        status=zero + Status.RUNNING.code,
        streak=zero,
        calm=None if job.xtol is None and job.gtol is None and job.target is None else zero,
        trend=Trend.start(),
        slopes=Trend.start() if job.paired and "gradient" in job.reports else None,
        safe=x,
        fun=blank(zero) if job.records("fun") else None,
        gradient=trees.zeros(x) if job.records("gradient") else None,
        reports=jax.tree.map(blank, _kept(job, job.reports)),
        points=recording.no_points(job, x) if job.points and not job.on_host else None,
    )
    run = run if job.at_evals is None else run._replace(marks=recording.first_marks(job, run))
    return run, _fits(job, given, job.space.boxed(given)) if job.draws_start else jnp.asarray(True)


def _replicate_key(key: Array, index: Array) -> Array:
    # Under `vmap`, other generators than Threefry give other bits than they do alone.
    fold = jax.random.fold_in
    return (fold if jax.random.key_impl(key) == "threefry2x32" else sequential_vmap(fold))(key, index)


def first_point(job: TracedJob, seed: Seed) -> Tree:
    return jax.tree.map(jnp.asarray, job.x0(seed.fold("start").key()) if job.draws_start else job.x0)


def _fits(job: TracedJob, drawn: Tree, clipped: Tree) -> Array:
    """Whole numbers may have to round into the bounds, and a start on a bound may have been rounded past it."""
    gap = jax.tree.map(lambda a, b: jnp.abs(a - b), drawn, clipped)
    none = jax.tree.map(lambda _: False, gap)
    integer, log = (none if mask is None else mask for mask in (job.space.integer, job.space.log))

    def fits(x: Array, gap: Array, whole: Array, log: Array) -> Array:
        return jnp.all(
            jnp.where(whole, gap < 1, gap <= jnp.finfo(x.dtype).eps * jnp.abs(x)) & jnp.where(log, x > 0, True)
        )

    return jnp.all(jnp.stack(jax.tree.leaves(jax.tree.map(fits, clipped, gap, integer, log))))


def step(
    job: TracedJob, run: Run, limits: Limits, told: list[Array] | None = None, *, keep_every: int = 1, keep: Any = None
) -> tuple[Run, list[Measurements]]:
    """One `update` with its accounts, and its batches. A replicate that has stopped comes back as it was.

    On the host, `told` has the values of each batch. Only each `keep_every`-th point can become `safe`, and `keep` may
    stand in for it there.
    """
    active, space = run.status == Status.RUNNING.code, job.space
    spare = jnp.where(active, _spare(job, run, limits), -1)
    own = told if told is None or run.fun is None else told[:-1]
    updates, state, account, batches = job.update(job.loss, space, run.x, run.state, run.seed.key(), spare, own)
    moved = trees.cast_like(space.moved(run.x, updates), run.x)
    finite = _is_finite(job, updates, moved)
    done = active if account.starved is None else active & ~account.starved
    nit = run.nit + done.astype(jnp.int32)

    calm, status = _converged(job, run, account, updates)
    streak = jnp.where(account.failures == account.nfev, run.streak + jnp.minimum(account.nfev, 1), 0)
    status = jnp.where(streak >= _GIVE_UP_AFTER, Status.FAILED.code, status)
    status = jnp.where(finite, status, Status.DIVERGED.code)
    trend = run.trend.add(account.level, nit)
    summary = {
        "streak": streak,
        "calm": calm,
        "trend": trend,
        "slopes": run.slopes and run.slopes.add(magnitudes.norm(account.reports["gradient"]), nit),
        "gradient": None if run.gradient is None else _gradient(job, run, account),
        "reports": trees.cast_like(_kept(job, account.reports), run.reports),
    }
    is_safe = materialize(done & ~trend.is_worse(job.maximize) & (lax.rem(run.nit, np.int32(keep_every)) == 0))
    after = run._replace(
        **trees.select(done, summary, {name: getattr(run, name) for name in summary}),
        x=trees.select(materialize(done & finite), space.clip(moved), run.x),
        safe=trees.select(is_safe, run.x if keep is None else keep, run.safe),
        # Only a run that can starve resumes out of step with the others, and only a posterior reads it at the end.
        # Elsewhere a stopped run's state is dead, and leaving it alone lets all replicates share one count and gain.
        state=state
        if account.starved is None and job.posterior is None and job.archive is None
        else trees.select(done, state, run.state),
        nit=nit,
        status=jnp.where(done, status, jnp.where(active, Status.BUDGET.code, run.status)),
    )
    after = _charge(after, account.nfev, account.failures, active)
    batches = [batch._replace(wanted=batch.wanted & active) for batch in batches]
    due = done
    if run.fun is not None:
        due &= nit % job.every == 0 if run.marks is None else recording.may_be_row(job, after, limits)
        value, batch = watch(job, after.x, run.seed.fold("watch", nit), due, told[-1] if told else None)
        after = _charge(after, 1, jnp.isnan(value), due)._replace(fun=jnp.where(due, value, run.fun))
        batches.append(batch)
    if run.marks is not None:
        after = recording.marked(job, after, active if run.fun is None else due)
    if run.points is not None:
        after = after._replace(points=recording.as_points(job, batches, run.nit))
    return settle(job, after, limits), batches


def _is_finite(job: TracedJob, updates: Tree, moved: Tree) -> Array:
    """Whether the step may be taken. Where its entries are all as large, as SPSA's are, one speaks for the rest."""
    steps, space = jax.tree.leaves(updates), job.space
    is_plain = space.scale is None and space.log is None and all(x.dtype.itemsize >= 4 for x in jax.tree.leaves(moved))
    if not (is_plain and isinstance(job.update, Traced) and all(one_magnitude(job.update.code.jaxpr)[: len(steps)])):
        return trees.all_finite(moved)
    # Below half the last digit of the largest number, which is 1e31 in float32, a step cannot overflow from anywhere.
    limits = [jnp.finfo(x.dtype).max * jnp.finfo(x.dtype).eps / 4 for x in jax.tree.leaves(moved)]
    fits = (jnp.all(jnp.abs(step.ravel()[:1]) < most) for step, most in zip(steps, limits, strict=True))
    return functools.reduce(jnp.logical_and, fits)


def settle(job: TracedJob, run: Run, limits: Limits) -> Run:
    """Stop a run that cannot afford another step."""
    stops = (run.status == Status.RUNNING.code) & is_exhausted(job, run, limits)
    return run._replace(status=jnp.where(stops, Status.BUDGET.code, run.status))


def is_exhausted(job: TracedJob, run: Run, limits: Limits) -> Array:
    return (run.nit >= limits.steps) | (_spare(job, run, limits) < 0)


def _spare(job: TracedJob, run: Run, limits: Limits) -> Array:
    """What the budget leaves after the measurements that the next step is sure to make."""
    spare = limits.evals - limits.step_cost - run.nfev
    return spare if run.fun is None else spare - ((run.nit + 1) % job.every == 0).astype(jnp.int32)


def _charge(run: Run, nfev: Any, failures: Any, made: Array) -> Run:
    return run._replace(
        nfev=jnp.where(made, run.nfev + nfev, run.nfev), failures=jnp.where(made, run.failures + failures, run.failures)
    )


def _kept(job: TracedJob, reports: dict[str, Any]) -> dict[str, Any]:
    names = ("gain", "widened") if job.space.box is None else ("gain", "widened", "reach")
    return {name: reports[name] for name in names if name in reports}


def _converged(job: TracedJob, run: Run, account: Account, updates: Tree) -> tuple[Array | None, Array]:
    """The count of calm steps, and the status that the tolerances and the method give."""
    reports, running = account.reports, jnp.asarray(Status.RUNNING.code)
    status = jnp.where(reports["converged"], Status.CONVERGED.code, running) if "converged" in reports else running
    if run.calm is None:
        return None, status
    reason = running
    if job.xtol is not None:
        size = reports["step_size"] if "step_size" in reports else magnitudes.norm(updates)
        reason = jnp.where(size <= job.xtol, Status.XTOL.code, reason)
    if job.gtol is not None:
        reason = jnp.where(magnitudes.norm(_reported_gradient(account, "gtol")) <= job.gtol, Status.GTOL.code, reason)
    if job.target is not None:
        sign = -1 if job.maximize else 1
        level = reports["level"] if "level" in reports else sign * account.level
        reason = jnp.where(level <= sign * job.target, Status.TARGET.code, reason)
    # A measurement that failed or has not come shortens a step, which says nothing about convergence.
    calm = jnp.where(reason == running, 0, run.calm + ((account.failures == 0) & (account.nfev > 0)).astype(jnp.int32))
    return calm, jnp.where(calm >= job.patience, reason, status)


def _reported_gradient(account: Account, argument: str) -> Tree:
    if "gradient" not in account.reports:
        raise ValueError(
            f"`{argument}` needs a gradient estimate, and this method makes none. Use `xtol`, or record `x`."
        )
    return account.reports["gradient"]


def _gradient(job: TracedJob, run: Run, account: Account) -> Tree:
    """The step's estimate in the user's units and sign."""
    gradient = job.space.slope_to_user(_reported_gradient(account, "record"), run.x)
    return trees.cast_like(trees.scaled(-1.0 if job.maximize else 1.0, gradient), run.gradient)


def observe(job: TracedJob, run: Run) -> dict[str, Tree]:
    """One row of the history."""
    return recording.as_row(job, recording.shown(job, run))
