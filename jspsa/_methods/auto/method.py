"""The default method: SPSA that sets its own gains."""

import functools

import jax.numpy as jnp
import optax
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Tree
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.auto import rounds
from jspsa._methods.auto.comparisons import compare
from jspsa._methods.auto.plan import EXPLORE_FROM, Batch, Plan, kept_for_fun
from jspsa._methods.auto.probes import Probes, descend
from jspsa._methods.auto.region import Region
from jspsa._methods.auto.state import State
from jspsa._transforms.bounds import bounded


@recipe
def auto(max_evals: int, *, explore: bool = False, workers: int | None = None, paired: bool = False) -> Method:
    """SPSA with nothing to tune: it sets its perturbations and steps from the noise and curvature that it measures.

        y± = y(x ± Δ),   Δ a vector of signs, times a width for each parameter
        x ← x - η Δ (y₊ - y₋) / (4 curvature),   curvature = the usual (y₊ + y₋) / 2 - y(x)

    With η = 1 that is Newton's step along Δ. η shrinks with the share of noise in the differences, and at the end
    of the budget. One comparison in eight is a check, of x against itself, the start or the parameters. That gives
    the noise, the curvature and the progress, and from them the next width of Δ. The parameters are an average of the
    recent x, and stay at the start until x is shown to beat it.

    A step costs two measurements, for any number of parameters; with `paired`, four to eight; of a `difference` loss,
    eight. The scale and offset of the loss do not matter. The first Δ comes from a parameter's `scale`, or else its
    bounds, or else the size of its start. The loss must be the same function at every step, noise aside.

    Args:
        max_evals: The budget to plan for, and a driver's budget if it has none. The plan leaves a tenth, up to 40,
            for `fun`. Steps beyond it are small.
        explore: Keep Δ wide for most of the run, from 10 times its usual first size down, to smooth local minima
            away. It helps where they are ripples on one large bowl.
        workers: How many measurements can be made at once. A step then costs a multiple of this.
        paired: Give the measurements that are compared one key (common random numbers). Use it wherever the key or
            seed sets the loss's noise.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> loss = lambda x, key: jnp.sum((x - 30) ** 2) + 10 * jax.random.normal(key)
        >>> result = jspsa.minimize(loss, [0.0, 0.0], jspsa.auto(1000), key=0)
        >>> result.x.round().tolist()
        [30.0, 30.0]
    """
    max_evals = checks.whole("max_evals", max_evals)
    explore, paired = checks.flag("explore", explore), checks.flag("paired", paired)
    at_once = 1 if workers is None else checks.whole("workers", workers)
    final_evals = functools.partial(kept_for_fun, workers=at_once)

    def init(params: Tree) -> State:
        check_params(params)
        return State.at(params, EXPLORE_FROM if explore else 1)

    def step(_: Tree, state: State, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, State]:
        if paired:
            objective.require_pairing()
        batch = Batch.of(trees.size(params), at_once, paired, objective.is_difference)
        evals = max_evals if objective.is_difference else max_evals - final_evals(max_evals)
        plan = Plan.of(batch, trees.size(params), explore, state.count, evals)
        change, state = _advance(state.seeded(seed), trees.ravel(params), plan, objective, seed)

        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True)
        objective.report(step_size=trees.norm(trees.add(state.iterate, params, -1.0)))
        evidence = state.gauges.evidence  # it is of the iterate, so it tells of the parameters only once they follow
        objective.report(gain=(jnp.where(state.has_left, evidence.total, jnp.nan), jnp.sqrt(evidence.variance)))
        updates = bounded(trees.unravel(change, params), params, objective.box)
        return updates, state._replace(count=optax.safe_increment(state.count))

    return measuring("auto", init, step)


def _advance(state: State, params: Array, plan: Plan, objective: Objective, seed: Seed) -> tuple[Array, State]:
    """The change in the parameters, as a vector, and the next state."""
    region, x = Region(objective), trees.ravel(state.iterate)
    if plan.batch.comparisons > 1:  # otherwise the first step is only a check, and the limits wait for it
        state = rounds.with_limits(state, plan, region)
    probes = Probes.around(state, plan, region, seed)
    against, references = rounds.choose_references(state, params, plan)
    readings = compare(objective, plan, x, references, probes.moves, seed)

    def checked(state: State) -> State:
        leads = readings.reference - readings.iterate
        return state._replace(gauges=state.gauges.after_checks(readings.iterate, leads, against, plan))

    def end_round(state: State) -> tuple[Array, State]:
        return rounds.end_round(state, params, readings, against, plan, region)

    if plan.batch.every == 1:
        return end_round(descend(checked(state), probes, readings, plan, region))
    return lax.cond(
        plan.is_check,
        lambda state: end_round(checked(rounds.with_limits(state, plan, region))),
        lambda state: (jnp.zeros_like(params), state),
        descend(state, probes, readings, plan, region),
    )
