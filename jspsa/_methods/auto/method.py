"""SPSA that sets its own gains."""

import functools

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Method, Tree
from jspsa._core.xla import materialize
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.auto.plan import EXPLORE_FROM, Batch, Plan, real
from jspsa._methods.auto.region import flat
from jspsa._methods.auto.search import Search, advance
from jspsa._methods.untuned import kept_for_fun
from jspsa._transforms.bounds import bounded

_BYTES = 32  # for each parameter of each measurement, in the arrays of a step


@recipe
def auto(max_evals: int, *, explore: bool = False, workers: int | None = None, paired: bool = False) -> Method:
    """SPSA with nothing to tune: it sets its perturbations and steps from the noise and curvature that it measures.

        y± = y(x ± Δ),   Δ a vector of signs, times a width for each parameter
        x ← x - η Δ (y₊ - y₋) / (3 curvature),   curvature = the usual (y₊ + y₋) / 2 - y(x)

    With η = ¾ that is Newton's step along Δ. η shrinks with the share of noise in the differences, and at the end
    of the budget. One comparison in eight is a check, of x against itself or the start. That gives the noise, the
    curvature and the progress, and from them the next width of Δ. The parameters are an average of the recent x, and
    stay at the start until there is evidence against it.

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

    def init(params: Tree) -> Search:
        check_params(params)
        return Search.at(params, EXPLORE_FROM if explore else 1)

    def step(_: Tree, state: Search, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, Search]:
        if paired:
            objective.require_pairing()
        p = trees.size(params)
        batch = Batch.of(p, at_once, paired, objective.is_difference)
        if workers is not None:
            checks.fits_in_memory(f"A step of {batch.cost:,} measurements", _BYTES * p * batch.cost, "Lower `workers`.")
        evals = max_evals if objective.is_difference else max_evals - final_evals(max_evals)
        spent = jnp.where(state.spent > 0, state.spent, state.count * batch.cost)  # earlier releases counted only steps
        plan = Plan.of(batch, p, explore, state.count, real(spent), evals)
        state = advance(state, flat(params), plan, objective, seed)

        has_left, estimates = materialize(state.has_left(plan)), state.estimates
        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True)
        objective.report(step_size=trees.norm(trees.add(state.iterate, params, -1.0)))
        # The evidence is of the iterate, so it tells of the parameters only once they follow.
        objective.report(gain=(jnp.where(has_left, estimates.evidence, jnp.nan), jnp.sqrt(estimates.variance)))
        updates = trees.add(trees.select(has_left, state.average, state.start), params, -1.0)
        count, spent = optax.safe_increment(state.count), jnp.maximum(spent + batch.cost, spent)
        return bounded(updates, params, objective.box), state._replace(count=count, spent=spent)

    return measuring("auto", init, step)
