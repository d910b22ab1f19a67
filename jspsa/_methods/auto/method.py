"""The default method: SPSA that sets its own gains."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import final_evals
from jspsa._core.keys import Seed
from jspsa._core.objective import Objective, measuring
from jspsa._core.recipe import recipe
from jspsa._core.space import check_params
from jspsa._core.types import Array, Method, Scalar, Tree
from jspsa._core.vectors import ratio
from jspsa._core.xla import materialize
from jspsa._methods.auto.gauges import ROUND, Gauges, Plan
from jspsa._methods.auto.shape import Shape
from jspsa._transforms.bounds import bounded

_WIDEST, _WIDEST_ON_A_PLATEAU = 1e12, 1e3
_EXPLORE_FROM, _EXPLORE_TO, _EXPLORE_FOR = 10.0, 0.1, 0.8  # two widths, and a share of the budget


class AutoState(NamedTuple):
    """The parameters themselves are the best point so far; `iterate` is the one that is searching."""

    count: Array  # type: ignore[assignment]
    iterate: Tree
    width: Array
    shape: Shape
    gauges: Gauges


@recipe
def auto(max_evals: int, *, explore: bool = False) -> Method:
    """SPSA with nothing to tune: it sets its perturbations and steps from the noise and curvature that it measures.

        y± = y(x ± Δ),   Δ Gaussian
        x ← x - η Δ (y₊ - y₋) / (4 rise),   rise = the usual (y₊ + y₋) / 2 - y(x)

    With η = 1 that is Newton's step along Δ. η shrinks with the share of noise in the differences, and at the end
    of the budget. Every eighth step is a check, which measures x and the best point so far instead. That gives the
    noise and the rise, and from them the next width of Δ. The parameters move only at a check that x wins.

    A step costs two measurements, for any number of parameters. The scale and offset of the loss do not matter.
    The first Δ is about 1 in each parameter, or its `scale`, or else a sixth of the range between its bounds.
    The loss must be the same function at every step, noise aside.

    Args:
        max_evals: The budget to plan for, and a driver's budget if it has none. The plan leaves a tenth, up to 40,
            for `fun`. Steps beyond it are small.
        explore: Keep Δ wide for most of the run, from 10 times its usual first size down, to smooth local minima
            away. It helps where they are ripples on one large bowl.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> loss = lambda x, key: jnp.sum((x - 30) ** 2) + 10 * jax.random.normal(key)
        >>> result = jspsa.minimize(loss, [0.0, 0.0], jspsa.auto(1000), key=0)
        >>> result.x.round().tolist()
        [30.0, 30.0]
    """
    max_evals = checks.whole("max_evals", max_evals)
    checks.one_of("explore", explore, (False, True))
    steps = max((max_evals - final_evals(max_evals)) // 2, 1)

    def init(params: Tree) -> AutoState:
        check_params(params)
        width = jnp.asarray(_EXPLORE_FROM if explore else 1.0, jnp.result_type(float))
        # A copy, so that a training loop may donate both the parameters and the state.
        iterate = jax.tree.map(jnp.copy, trees.widen(params))
        return AutoState(jnp.zeros((), jnp.int32), iterate, width, Shape.round(params), Gauges.empty())

    def step(_: Tree, state: AutoState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, AutoState]:
        count, best = state.count, trees.widen(params)
        plan = Plan(trees.size(params), steps, jnp.maximum(1 - count.astype(state.width.dtype) / steps, 0))
        least_width = _exploring_width(plan) if explore else jnp.zeros_like(state.width)
        # Checks come twice as often while the width is still being found.
        is_check = (count % jnp.where(count < 4 * ROUND, ROUND // 2, ROUND) == 0) | (count == steps - 1)

        unit, widest = _units(objective, best)
        draw = jax.tree.map(materialize, seed.fold("direction").draw(jax.random.normal, best))
        delta = trees.scaled(state.width, jax.tree.map(jnp.multiply, unit, state.shape.probe(draw)))
        plus, minus = (_inside(objective, trees.add(state.iterate, delta, side)) for side in (1.0, -1.0))
        first, second = trees.select(is_check, (state.iterate, best), (plus, minus))
        values = objective.measure(lambda i: trees.select(i == 0, first, second), 2, seed).astype(state.width.dtype)

        reach = trees.scaled(0.5, trees.add(plus, minus, -1.0))  # `delta`, less what the bounds cut off
        probed = _after_pair(state, values, reach, draw, plan, exploring=least_width > 0)
        checked, won = _after_check(state, values, best, plan, least_width, widest)
        state = trees.select(is_check, checked, probed._replace(iterate=_inside(objective, probed.iterate)))

        lead = trees.add(state.iterate, best, -1.0)
        objective.report(budget=max_evals, final_evals=final_evals, self_tuning=True, step_size=trees.norm(lead))
        updates = trees.select(is_check & won, lead, trees.zeros(params))
        return bounded(updates, params, objective.box), state._replace(count=optax.safe_increment(count))

    return measuring("auto", init, step)


def _after_pair(state: AutoState, values: Array, reach: Tree, draw: Tree, plan: Plan, exploring: Array) -> AutoState:
    """Step along the pair's direction, and learn the shape of the probes from its rise."""
    mean, difference = values[0] / 2 + values[1] / 2, values[0] / 2 - values[1] / 2
    gauges = state.gauges.after_pair(mean, difference)
    rise, height = mean - gauges.here.or_nan(), gauges.height(plan)

    # A pair that rose more than usual is on a steep wall or is an outlier, and gets a shorter step.
    limit = 2 * gauges.spread.value
    newton = ratio(jnp.clip(difference, -limit, limit), 2 * jnp.fmax(height, rise))
    # The floor on the share keeps weak slopes moving, which the noise hides from the gauge.
    eta = jnp.clip(gauges.signal_share(), 0.5, 1) * plan.taper * jnp.where(exploring, 0.3, 1)
    iterate = trees.add(state.iterate, reach, materialize(jnp.where(jnp.isnan(difference), 0, -eta * newton)))

    surprise = jnp.clip(ratio(rise - gauges.rise.value, jnp.maximum(height, gauges.noise.value)), -2, 2)
    learning = jnp.isfinite(rise) & (gauges.rise.samples > 0) & ~exploring
    shape = state.shape.learn(draw, jnp.where(learning, surprise, 0), state.count)
    return state._replace(iterate=iterate, shape=shape, gauges=gauges)


def _after_check(
    state: AutoState, values: Array, best: Tree, plan: Plan, least_width: Array, widest: Scalar
) -> tuple[AutoState, Array]:
    """Set the width for the next round. Also say whether the iterate has become the best point."""
    here = values[0]
    gauges, won = state.gauges.after_check(here, values[1], plan)

    blind = (state.gauges.probes.samples == 0) & (state.count > 0)  # every pair failed: they reach too far
    factor = jnp.where(blind, 0.25, jnp.where(state.count > 0, gauges.widening(plan), 1))
    widest = jnp.minimum(widest, jnp.where(gauges.fall > 10 * gauges.noise.value, _WIDEST, _WIDEST_ON_A_PLATEAU))
    factor = jnp.clip(factor, jnp.where(blind, 0, least_width / state.width), widest / state.width)
    width = jnp.maximum(state.width * factor, jnp.finfo(jnp.float32).tiny / jnp.finfo(jnp.float32).eps)

    # An iterate that is worse by more than noise and smoothing explain has lost its way, and starts again.
    astray = (here - gauges.best.value > 4 * gauges.noise.value + gauges.rise.value * factor**2) & (least_width == 0)
    back = ~won & (astray | blind)
    gauges = trees.select(back, gauges.restarted(), gauges).widened(factor)
    return state._replace(iterate=trees.select(back, best, state.iterate), width=width, gauges=gauges), won


def _exploring_width(plan: Plan) -> Array:
    """The least width while exploring, which falls geometrically; zero afterwards."""
    done = (1 - plan.left) / _EXPLORE_FOR
    return jnp.where(done < 1, _EXPLORE_FROM * (_EXPLORE_TO / _EXPLORE_FROM) ** done, 0)


def _units(objective: Objective, like: Tree) -> tuple[Tree, Scalar]:
    """The size of a typical change in each parameter, and the greatest width that is of any use."""
    box = objective.box
    if box is None:
        return jax.tree.map(jnp.ones_like, like), _WIDEST
    # Three standard deviations either way span the range.
    sixth = jax.tree.map(jnp.add, trees.zeros(like), trees.cast_like(trees.add(box.upper, box.lower, -1.0), like))
    sixth = trees.scaled(1 / 6, sixth)
    if objective.space.scale is None:
        unit = jax.tree.map(lambda s: jnp.where(jnp.isfinite(s), s, 1), sixth)
    else:
        unit = jax.tree.map(lambda s: jnp.minimum(s, 1), sixth)
    room = jnp.max(trees.ravel(jax.tree.map(ratio, sixth, unit)))
    return unit, jnp.clip(3 * room, 1, _WIDEST).astype(jnp.result_type(float))


def _inside(objective: Objective, point: Tree) -> Tree:
    return objective.box.clip(point) if objective.box else point
