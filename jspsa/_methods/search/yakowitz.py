"""Stochastic approximation from ever new random starts, with the most steps for the best."""

from typing import NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import perturbation_gain, step_gain, warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Gain, Method, Scalar, Tree
from jspsa._measuring import order
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.search.flat_objective import FlatObjective, hold_points, unmeasured
from jspsa._transforms.gradient import check_estimator
from jspsa.estimators import Estimator, finite_difference
from jspsa.estimators._estimate import estimate

_SEARCHES = 4  # the leader, the newcomer, and two that take over if the leader was only lucky


class YakowitzState(NamedTuple):
    count: Array  # type: ignore[assignment]
    centre: Array  # the start
    points: Array  # a row for each search
    levels: Array  # the running mean of each search's loss
    ages: Array  # the steps that each has taken
    newcomer: Array  # which search is on trial
    trials: Array  # how many have ended


@recipe
def yakowitz(
    a: Gain,
    c: Gain,
    spread: Scalar,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    estimator: Estimator | None = None,
    trial: int = 20,
) -> Method:
    """Global search by finite-difference stochastic approximation from random starts, after Yakowitz (1993).

    Each search has its own step count k, and a running mean m of its loss that forgets its first steps:

        x ← x - a_k g,   m ← m + 4 (y(x) - m) / (k + 4)

    Steps go in turn to the leader, whose m is least, and to a newcomer. The j-th newcomer starts at a random point and
    is on trial for `trial + j` steps. It may then lead, and the worst search gives way to the next newcomer.
    This form follows the outline of Yakowitz's method, but keeps only four searches and has its own schedule, so his
    theorem does not cover it.

    A step costs 2p + 1 measurements. The parameters are the leader; the method keeps its own points, so chain nothing
    after it. Choose it for a noisy loss of a few parameters whose basins are too deep for `global_spsa`. Points or
    probes that would take half of the memory are refused. The other arguments are those of `spsa`.

    Args:
        spread: Newcomers are uniform within this distance of the start in every parameter, and within the bounds.
        estimator: `finite_difference()` by default. With `simultaneous()` a step costs three measurements.
        trial: Enough steps for a search to get near the bottom of its basin.

    Examples:
        >>> import jspsa
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2  # the well near -1 is the deeper
        >>> result = jspsa.minimize(wells, [1.0], jspsa.yakowitz(a=0.05, c=0.1, spread=3.0), key=0, steps=1000)
        >>> round(float(result.x[0]), 1)
        -1.1
    """
    gain, size = step_gain(a, A, alpha), perturbation_gain(c, gamma)
    checks.positive("spread", spread)
    trial = checks.whole("trial", trial)
    chosen = finite_difference() if estimator is None else estimator
    paired = check_estimator(chosen, paired)

    def init(params: Tree) -> YakowitzState:
        points, zero = hold_points("A set", _SEARCHES, params, "Use `global_spsa`."), jnp.zeros((), jnp.int32)
        warn_if_too_small(size, params)
        ages = jnp.zeros(_SEARCHES, jnp.int32)
        return YakowitzState(zero, points[0], points, unmeasured(_SEARCHES), ages, zero + 1, zero)

    def search(
        _: Tree, state: YakowitzState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, YakowitzState]:
        flat, exploring = FlatObjective(objective, params), state.count % 2 == 1
        turn = jnp.where(exploring, state.newcomer, _leader(state))
        age, level = state.ages[turn], state.levels[turn]
        drawn = flat.scatter(state.centre, spread, 1, seed.fold("scatter"))[0]
        x = jnp.where(exploring & (age == 0), drawn, state.points[turn])

        at = trees.cast_like(flat.tree(x), params)
        gradient = estimate(objective, at, size(age), chosen, seed.fold("gradient"), age, paired=paired).gradient
        moved = flat.clip(trees.add(x, trees.ravel(gradient), -gain(age)))
        value = flat.measure_one(moved, seed.fold("level"))
        mean = jnp.where(jnp.isinf(level), value, level + 4 * (value - level) / (age + 4))
        # A search does not step to where the loss fails, so its level is always that of its point.
        point, level = trees.select(jnp.isfinite(value) & trees.all_finite(moved), (moved, mean), (x, level))
        state = state._replace(
            count=optax.safe_increment(state.count),
            points=state.points.at[turn].set(point),
            levels=state.levels.at[turn].set(level),
            ages=state.ages.at[turn].add(1),
        )
        state = trees.select(exploring & (age + 1 >= trial + state.trials), _end_trial(state), state)
        objective.report(step_size=trees.norm(moved - x))
        return flat.move_to(state.points[_leader(state)]), state

    return measuring("yakowitz", init, search, order.SEARCH)


def _leader(state: YakowitzState) -> Array:
    return jnp.nanargmin(state.levels.at[state.newcomer].set(jnp.nan)).astype(jnp.int32)


def _end_trial(state: YakowitzState) -> YakowitzState:
    """Free the place of the worst search. Among equals that is the last, and the leader is the first."""
    worst = (_SEARCHES - 1 - jnp.argmax(state.levels[::-1])).astype(jnp.int32)
    return state._replace(
        levels=state.levels.at[worst].set(jnp.inf),
        ages=state.ages.at[worst].set(0),
        newcomer=worst,
        trials=state.trials + 1,
    )
