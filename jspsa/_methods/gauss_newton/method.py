"""Gauss-Newton steps on a regression of a noisy simulator's residuals."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._core.vectors import ratio, squares
from jspsa._losses.misfit import Observations
from jspsa._losses.weights import MOST_AXES
from jspsa._measuring.archive import Archive
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.posterior import Posterior
from jspsa._measuring.recipe import recipe
from jspsa._methods.gauss_newton import errors, probing
from jspsa._methods.gauss_newton.probing import Pattern, Round
from jspsa._methods.gauss_newton.search import Descent, advance
from jspsa._methods.gauss_newton.units import Ground, ground_at
from jspsa._transforms.bounds import bounded

_MOST_PARAMETERS = 2048  # a step decomposes matrices, in O(p³)
_LEAST_ROUNDS = 7
_ROOMS = [size << power for power in range(5, 14) for size in (2, 3)]  # few, so that budgets share a program
_TURNS_ON_EARLIER = 10  # steps that cost nothing, since earlier runs surround them
_REMEDY = "use `auto`, which sees only the sum of squares."


class FitState(NamedTuple):
    """The parameters themselves take only steps that have been measured, or that stay among the runs.

    Attributes:
        seed: That of the first step. A run's direction and key follow from it and the run's number, so that the two
            sides of a pair may be handed out in different steps.
        unit: That of the latest `Ground`; zero before the first step.
        lead: From the parameters to the next centre.
        first: The residuals at the start, and their variance over that of one run; 0 if the search did not start there.
    """

    count: Array  # type: ignore[assignment]
    seed: Seed
    archive: Archive
    unit: Array
    lead: Array
    round: Round
    search: Descent
    first: tuple[Array, Array]


def _posterior(state: FitState, params: Tree, objective: Objective) -> Posterior:
    ground = ground_at(objective, params, state.search.origin, state.unit)
    with jax.default_matmul_precision("highest"):
        return errors.posterior(state.search, state.archive, ground, objective.require_residuals())


@recipe
def gauss_newton(max_evals: int, *, workers: int | None = None, paired: bool = False) -> Method:
    """Least squares for a noisy simulator, with nothing to tune. The loss must be a `misfit`, as in `fit`.

        r̄, J = the level and the slope of a regression of all the runs' residuals on a quadratic around x
        x ← x - (JᵀWJ + λ)⁻¹ JᵀW r̄

    Nearby runs weigh more in the regression. A step adds pairs of runs at x ± Δ, where Δ is wide enough to show through
    the noise and as narrow as curvature asks. W is the inverse of the data's covariance, and the damping λ keeps a step
    within a trust region. With no noise this is Levenberg and Marquardt's method on central differences, and it stops
    when it has converged. Its nearest relatives are W-SPSA (Lu and others, 2015) and ensemble Kalman inversion
    (Iglesias, Law and Stuart, 2013).

    A step costs 2p + 2 measurements, or fewer where the budget would give under 7 steps, and a multiple of that late in
    a long run. The first Δ is an eighth of a parameter's `scale`, or else of a third of its range,
    or else of its start.

    Args:
        max_evals: The budget to plan for, and a driver's budget if it has none. A twentieth, up to 40, is left for
            `fitted` and `fun`.
        workers: How many measurements can be made at once. Each step then holds a multiple of that.
        paired: Give both sides of a difference the same key (common random numbers).

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> model = lambda x, key: x[0] + x[1] * jnp.arange(3.0) + 0.1 * jax.random.normal(key, (3,))
        >>> result = jspsa.fit(model, [1.0, 1.0], [2.0, 5.0, 8.0], jspsa.gauss_newton(300), key=0)
        >>> result.x.round(1).tolist()
        [2.0, 3.0]
    """
    max_evals, paired = checks.whole("max_evals", max_evals), checks.flag("paired", paired)
    at_once = 1 if workers is None else min(checks.whole("workers", workers), max_evals)
    spendable = max_evals - final_evals(max_evals)
    room = next((rows for rows in _ROOMS if rows >= spendable), _ROOMS[-1])

    def init(params: Tree) -> FitState:
        check_params(params)
        if (p := trees.size(params)) > _MOST_PARAMETERS:
            raise ValueError(
                f"`gauss_newton` would keep and decompose matrices of {p:,} x {p:,}, and its limit is "
                f"{_MOST_PARAMETERS:,} parameters. Fit fewer, or {_REMEDY}"
            )
        dtype, zero = trees.working_dtype(params), jnp.zeros((), jnp.int32)
        archive = Archive.empty(max(room, _lineup(p, spendable, at_once)), params)
        search, seed = Descent.empty(p, 0, 0, dtype), Seed(jnp.uint32(0), jnp.uint32(0))
        first = search.model.level, search.model.uncertainty
        return FitState(zero, seed, archive, search.origin, search.origin, Round(zero, zero, zero), search, first)

    def step(_: Tree, state: FitState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Any]:
        observations, x = objective.require_residuals(), trees.ravel(params)
        if paired:
            objective.require_pairing()
        state, lineup = _sized(state, objective), _lineup(len(x), spendable, at_once)
        with jax.default_matmul_precision("highest"):
            state, ground = _started(state, params, objective, seed, lineup)
            points, keys, count = _next_runs(state, ground, lineup, max(room // (32 * lineup), 1), paired)
        state = state._replace(archive=objective.remember(state.archive, points, state.seed, shared=keys, count=count))
        with jax.default_matmul_precision("highest"):
            state = _learn(state, ground, observations, spendable, lineup, paired)
            objective.report(**_progress(state, observations))
        objective.report(
            budget=max_evals, final_evals=final_evals, self_tuning=True, workers=workers, posterior=_posterior
        )
        search = state.search
        updates = bounded(trees.unravel(search.answer - x, params), params, objective.box)
        return updates, state._replace(
            count=optax.safe_increment(state.count), lead=search.trial - (x + trees.ravel(updates))
        )

    return measuring("gauss_newton", init, step)


def final_evals(max_evals: int) -> int:
    """The measurements left for `fitted` and `fun`. They do not improve the answer, so they are few."""
    return max(2, min(max_evals // 20, 40))


def _lineup(p: int, spendable: int, workers: int) -> int:
    """A pair at the centre and one for each parameter, or for a half or a quarter of them if steps would be too few."""
    pairs = p
    while pairs > 1 and (2 * pairs + 2) * _LEAST_ROUNDS > spendable:
        pairs = math.ceil(pairs / 2)
    return math.ceil((2 * pairs + 2) / workers) * workers


def _sized(state: FitState, objective: Objective) -> FitState:
    """`init` cannot know how many outputs there are."""
    observations, archive = objective.require_residuals(), objective.recall(state.archive)
    (rows, outputs), p, dtype = archive.values.shape, len(state.unit), state.unit.dtype
    checks.fits_in_memory(
        f"`gauss_newton` with {p:,} parameters and {outputs:,} outputs",
        6 * (rows + p) * (outputs + p) * dtype.itemsize,
        f"Fit fewer parameters, bin or thin the data, or {_REMEDY}",
    )
    axes = min(outputs, MOST_AXES) * observations.is_run
    if (search := state.search).model.level.size == 0:
        search = Descent.empty(p, outputs, axes, dtype)
        state = state._replace(first=(search.model.level, state.first[1]))
    return state._replace(archive=archive, search=search)


def _started(state: FitState, params: Tree, objective: Objective, seed: Seed, lineup: int) -> tuple[FitState, Ground]:
    """With its next centre. The first is the best of the runs that it was given, if any."""
    archive, search, is_new = state.archive, state.search, state.unit[0] == 0
    best = archive.points[jnp.argmin(jnp.where(archive.done, objective.response.loss(archive.values), jnp.inf))]
    jumps = is_new & (state.count == 0) & jnp.any(archive.done)
    trial = objective.admitted(jnp.where(jumps, best, trees.ravel(params) + state.lead))
    ground = ground_at(objective, params, trial, state.unit)
    first = seed, Round(archive.count, jnp.int32(0), jnp.int32(lineup // 2 - 1)), Pattern.first(ground)
    seed, round_, probes = trees.select(is_new, first, (state.seed, state.round, search.probes))
    uncertainty = jnp.where(is_new & ~jumps & (state.count == 0), 1, state.first[1])
    state = state._replace(seed=seed, round=round_, unit=ground.unit, first=(state.first[0], uncertainty))
    answer = jnp.where(is_new, trees.ravel(params), search.answer)
    return state._replace(search=search._replace(trial=trial, probes=probes, answer=answer)), ground


def _next_runs(state: FitState, ground: Ground, lineup: int, most: int, paired: bool) -> tuple[Array, Array, Array]:
    """The points and the numbers of their keys, and how many to measure: up to `most` lineups, as the runs add up."""
    p, numbers = len(ground.unit), state.archive.count + jnp.arange(most * lineup, dtype=jnp.int32)
    directions, is_probe, is_second = state.round.places(numbers, lineup)
    bits = state.seed.bits(~(directions // p * p)[:, None] - jnp.arange(p, dtype=jnp.int32)[None])
    draws = (bits >> 8).astype(ground.unit.dtype) / 2**23 - (1 - 2**-24)
    points = state.search.trial[None] + probing.offsets(
        state.search.probes, directions, is_probe, is_second, draws, ground
    )
    keys = numbers - (is_probe & is_second).astype(jnp.int32) if paired else numbers
    return points, keys, lineup * jnp.clip(state.archive.arrived // (8 * lineup), 1, most)


@functools.partial(jax.jit, static_argnums=(4, 5), inline=True)
def _learn(
    state: FitState, ground: Ground, observations: Observations, spendable: int, lineup: int, paired: bool
) -> FitState:
    """End the round if enough of its runs are back. Where many have failed it goes on, up to three lineups."""
    archive, (begun, cursor, wide), known, pairs = state.archive, state.round, state.search.is_known, lineup // 2 - 1
    numbers = (
        archive.count - 1 - (archive.count - 1 - jnp.arange(len(archive.states), dtype=jnp.int32)) % len(archive.states)
    )
    fresh, is_probe = archive.done & (numbers >= begun), state.round.places(numbers, lineup)[1]
    tallies = fresh & is_probe, fresh & ~is_probe, archive.failed & (numbers >= begun), archive.out
    probes, centres, failures, out = jnp.sum(jnp.stack(tallies), axis=1, dtype=jnp.int32)
    back, is_enough = probes + centres + failures, (2 * probes >= 3 * wide) & (centres > 0)
    is_spent = (archive.arrived + out >= spendable) & (state.search.is_near | ~known) & (back > 0)
    is_over = is_spent | (
        (back >= lineup) & (is_enough | (archive.count - out - begun >= 3 * lineup) | (back == failures))
    )
    lost = (back >= lineup) & ((probes < wide) | (centres == 0))
    # Other values of a fixed parameter make another model.
    alike = jnp.all(
        ground.free[None] | (jnp.abs(archive.points - state.search.trial[None]) <= ground.least[None]), axis=1
    )
    usable = archive if ground.box is None else archive._replace(states=jnp.where(alike, archive.states, 0))

    def turn(carry: tuple[Array, Descent]) -> tuple[Array, Descent]:
        turns, search = carry
        is_first = turns == most
        search = search._replace(
            trial=jnp.where(is_first, search.trial, search.answer), is_near=search.is_near | ~is_first
        )
        search = advance(search, usable, fresh & ~is_probe & is_first, lost & is_first, ground, observations, paired)
        is_surrounded = (search.model.runs > 2 * lineup) & (search.model.slack > 0.7)
        return jnp.where(is_surrounded, turns - 1, 0), search

    is_warm = ~known & (state.first[1] == 0)
    most = jnp.where(is_over, jnp.where(is_warm, _TURNS_ON_EARLIER, 1), 0)
    search = lax.while_loop(lambda carry: carry[0] > 0, turn, (most, state.search))[1]

    dither = state.seed.bits(archive.count).astype(state.unit.dtype) / 2.0**32
    wanted = jnp.nan_to_num(probing.share(search.model, observations.observed) * (pairs + 1) + dither)
    wanted = jnp.where(search.is_near & (cursor >= len(state.unit)), jnp.clip(wanted, 1, pairs), pairs)
    after = Round(archive.count, cursor - (begun - archive.count) // lineup * wide, wanted.astype(jnp.int32))
    first = search.model.level, jnp.where(is_warm, 0, search.model.uncertainty)
    return state._replace(
        search=search, round=trees.select(is_over, after, state.round), first=trees.select(known, state.first, first)
    )


def _progress(state: FitState, observations: Observations) -> dict[str, Any]:
    search, model, (level, uncertainty) = state.search, state.search.model, state.first
    before, after = squares(model.weights(jnp.stack([level, model.level])))
    gain = before - after - model.noise * (uncertainty - model.uncertainty)
    error = model.error_of(before, model.felt_noise * (uncertainty + model.uncertainty))
    sigma = model.sigma if observations.has_sigma else model.weights.scale[0]
    return {
        "converged": search.has_converged(observations.observed),
        "step_size": jnp.where(search.is_known, jnp.linalg.norm(search.trial - search.origin), jnp.inf),
        "level": ratio(ratio(after - model.noise * model.uncertainty, sigma, jnp.nan), sigma, jnp.nan),
        "gain": (jnp.where(search.is_known & (uncertainty == 0), jnp.inf, gain), error),
    }
