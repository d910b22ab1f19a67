"""The default method: SPSA that sets its own gains."""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.objective import Objective, measuring
from jspsa._core.recipe import recipe
from jspsa._core.space import check_params
from jspsa._core.types import Method, Tree
from jspsa._methods.auto import probes, released
from jspsa._methods.auto.plan import EXPLORE_FROM, Batch, Plan, kept_for_fun
from jspsa._methods.auto.search import Search
from jspsa._methods.auto.state import State
from jspsa._transforms.bounds import bounded


@recipe
def auto(max_evals: int, *, explore: bool = False, workers: int | None = None, paired: bool = False) -> Method:
    """SPSA with nothing to tune: it sets its perturbations and steps from the noise and curvature that it measures.

        y± = y(x ± Δ),   Δ a vector of signs, times a width for each parameter
        x ← x - η Δ (y₊ - y₋) / (4 rise),   rise = the usual (y₊ + y₋) / 2 - y(x)

    With η = 1 that is Newton's step along Δ. η shrinks with the share of noise in the differences, and at the end
    of the budget. One comparison in eight is a check, of x against itself, the start or the parameters. That gives
    the noise, the rise and the progress, and from them the next width of Δ. The parameters are an average of the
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
    max_evals, explore, paired = (
        checks.whole("max_evals", max_evals),
        checks.flag("explore", explore),
        checks.flag("paired", paired),
    )
    at_once = 1 if workers is None else checks.whole("workers", workers)
    final_evals = functools.partial(kept_for_fun, workers=at_once)

    def init(params: Tree) -> State:
        check_params(params)
        return State.at(params, EXPLORE_FROM if explore else 2 if paired else 1)

    def step(_: Tree, state: State, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, State]:
        if isinstance(state, released.AutoState):
            state = state.upgraded(init(params))
        if paired:
            objective.require_pairing()
        size = trees.size(params)
        batch = Batch.of(size, at_once, paired, objective.is_difference)
        plan = Plan.of(
            batch, size, state.count, max_evals - (0 if batch.is_difference else final_evals(max_evals)), explore
        )
        state = state._replace(
            stream=jax.tree.map(lambda old, new: jnp.where(old == 0, new, old), state.stream, Seed(*seed))
        )
        search = Search(plan, objective, trees.ravel(params), seed)

        def either(function, *arguments):
            if batch.every == 1:
                return function(True, *arguments)
            return lax.cond(
                plan.is_check, functools.partial(function, True), functools.partial(function, False), *arguments
            )

        points = either(search.points, state)
        values = probes.measure(batch, objective, points, seed)
        best, state = either(search.learn, state, values)

        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True)
        objective.report(
            step_size=trees.norm(trees.add(state.iterate, params, -1.0)),
            gain=(state.gauges.evidence.score, jnp.ones_like(state.width)),
        )
        updates = trees.unravel(best, params)
        return bounded(updates, params, objective.box), state._replace(count=optax.safe_increment(state.count))

    return measuring("auto", init, step)
