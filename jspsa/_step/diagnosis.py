"""The verdict on a run, from its own measurements: whether to trust it, and what holds it back."""

from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.magnitudes import norm
from jspsa._core.types import Array, Tree
from jspsa._problem.traced_job import TracedJob
from jspsa._results.result import Result
from jspsa._results.status import Diagnosis, Hint, Status
from jspsa._step.run import Run, first_point
from jspsa._step.trend import SIGNIFICANT

_ENOUGH_FOR_NOISE = 8  # final measurements
_NOTABLE_NOISE = 1e-3  # as a share of the run's gain
_NEAR = 0.1  # of the start's size
_ALL_BUT_THERE = 1e-3  # of the way from the start to a bound


def diagnose(job: TracedJob, run: Run, result: Result) -> dict[str, Any]:
    """The fields of `result` that judge it."""
    space, sign = job.space, -1 if job.maximize else 1
    x0 = space.to_method(space.clip(first_point(job, run.seed)))
    shift = trees.add(space.to_method(run.x), x0, -1.0)
    far = ~(trees.norm(shift) <= 10 * (1 + trees.norm(x0)))
    trend, final = run.trend.negated() if job.maximize else run.trend, sign * result.fun
    failing = (run.nit > 0) & (run.streak >= jnp.minimum(run.nit, 10)) & (result.fun_evals == 0)
    status = jnp.where(failing, Status.FAILED.code, result.status)
    above, exploded = trend.exploded(run.nit, run.nfev, final)
    # Bounds or a large `scale` keep a run near, but one that fell may still be thrown further than it had come.
    safe = space.to_method(run.safe)
    come, back = (norm(trees.add(safe, end, -1.0)) for end in (x0, space.to_method(run.x)))
    thrown = trend.fell_steadily(run.nit) & (final > trend.first) & (back > come) & (come > 0) & (not job.self_tuning)
    far |= thrown
    status = jnp.where(far & (above | exploded | thrown), Status.DIVERGED.code, status)

    deviation = result.fun_stderr * jnp.sqrt(result.fun_evals.astype(final.dtype))
    enough, unknown = result.fun_evals >= _ENOUGH_FOR_NOISE, jnp.full_like(final, jnp.nan)
    worse, stalled = trend.judge(run.nit, final, jnp.where(enough, deviation, unknown))
    if run.slopes is not None:  # the levels hold noise that a paired method never sees
        stalled &= run.slopes.judge(run.nit, unknown, unknown)[1] | jnp.isnan(run.slopes.first)
    elif job.paired:
        stalled = jnp.asarray(False)
    if "widened" in run.reports:  # they rise with its probes
        widened = run.reports["widened"] > 0
        worse, stalled = worse & (enough | ~widened), stalled & ~widened
    worse |= above
    if "gain" in run.reports:
        gain, error = run.reports["gain"]
        known = ~jnp.isnan(gain + error)
        worse = jnp.where(known, gain < -SIGNIFICANT * error, worse)
        stalled = jnp.where(known, gain <= SIGNIFICANT * error, stalled)
    still = (run.nit > 0) & jnp.all(jnp.stack([jnp.all(leaf == 0) for leaf in jax.tree.leaves(shift)]))
    if job.draws_start:  # it has just been drawn again, by a program that may round differently
        still |= (run.nit > 0) & (norm(shift) < 16 * jnp.finfo(trees.working_dtype(x0)).eps * norm(x0))
    # A tolerance that holds from the first step on has met a plateau as likely as a minimum.
    calm = (status == Status.XTOL.code) | (status == Status.GTOL.code)
    still |= calm & (run.nit <= job.patience)
    doubts = [still, worse, stalled & (status != Status.TARGET.code)]
    diagnosis = jnp.select(doubts, [Diagnosis.NEVER_MOVED.code, Diagnosis.WORSE.code, Diagnosis.NO_SIGNAL.code])
    diagnosis = jnp.where(status < Status.DIVERGED.code, diagnosis, 0)
    is_near = trees.norm(shift) <= _NEAR * (1 + trees.norm(x0))  # a wide tolerance also holds for a long step
    status = jnp.where(calm & still & is_near, Status.STALLED.code, status)
    gone = far & (status == Status.DIVERGED.code)
    x = space.feasible(trees.select(gone, run.safe, run.x))

    could_pair = job.seeded and not job.paired and job.response.points == 1
    settings = {Hint.SELF_TUNING: job.self_tuning, Hint.CANNOT_PAIR: not could_pair, Hint.BOUNDED: space.box}
    hints: dict[Hint, Any] = {hint: True for hint, holds in settings.items() if holds}
    if job.self_tuning and could_pair and not job.response.shape:  # a fit's errors say what the noise costs
        limited = deviation >= _NOTABLE_NOISE * (trend.first - final)
        hints[Hint.UNPAIRED] = (deviation > 0) & limited & (status < Status.RUNNING.code)
    if job.target is not None:
        reached, stopped = final <= sign * job.target, status == Status.TARGET.code
        hints[Hint.TARGET_ONLY_AT_X] = reached & ~stopped & (status < Status.RUNNING.code)
        hints[Hint.TARGET_NOT_AT_X] = stopped & (final > sign * job.target)
    return {
        "x": x,
        # The final measurements were made where the run went.
        "fun": jnp.where(gone, jnp.nan, result.fun),
        "fun_stderr": jnp.where(gone, jnp.nan, result.fun_stderr),
        "fun_evals": jnp.where(gone, 0, result.fun_evals),
        "status": status,
        "diagnosis": diagnosis,
        "hints": sum(jnp.where(holds, hint.code, 0) for hint, holds in hints.items()) if hints else None,
        "at_bound": None if space.box is None else _at_bound(job, run, x, x0),
    }


def _at_bound(job: TracedJob, run: Run, x: Tree, x0: Tree) -> Tree:
    """-1 for a parameter that its lower bound holds, 1 for its upper, and else 0."""
    # Measurements are moved to fit in the box, which draws an optimum within half their reach onto the bound.
    margin = 0.0 if job.self_tuning else jnp.nan_to_num(run.reports.get("reach", 0.0)) / 2

    def side(x: Array, start: Array, low: Array, high: Array) -> Array:
        def holds(bound: Array) -> Array:
            near = jnp.abs(x - bound) <= jnp.maximum(margin, _ALL_BUT_THERE * jnp.abs(start - bound))
            return near & jnp.isfinite(bound) & (low < high)

        return jnp.where(holds(low) | holds(high), jnp.where(x - low <= high - x, -1, 1), 0).astype(jnp.int8)

    x = job.space.to_method(x)
    return jax.tree.map(side, *map(trees.widen, (x, x0, *job.space.method_box())))  # type: ignore[misc]
