"""Localized random search, plain and enhanced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.gains import perturbation_gain, warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.space import check_params
from jspsa._core.types import Array, Gain, Method, Tree
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._methods.search.flat_objective import FlatObjective, unmeasured


class RandomSearchState(NamedTuple):
    count: Array  # type: ignore[assignment]
    value: Array  # measured at the parameters; infinite until that succeeds
    bias: Array | None


@recipe
def random_search(
    step: Gain, *, variant: str = "localized", samples: int = 1, threshold: Gain = 0.0, remeasure: bool = False
) -> Method:
    """Try a random move, and keep it if the loss is lower there (Spall, 2003, algorithms B and C).

        d = step · N(0, I);   x ← x + b + d   if y(x + b + d) < y(x) - threshold

    The localized search has b = 0. The enhanced one (Solis and Wets, 1981) tries x + b - d when that fails, and
    learns b: it becomes 0.2 b + 0.4 d after the first trial succeeds, b - 0.4 d after the second, and else b / 2.

    A step costs `samples` measurements for each trial, and as many for y(x) at the start. Choose it for a loss with
    little noise and no useful slope. Noise stalls it, since the y(x) that it keeps is a lucky one.

    Args:
        step: The standard deviation of a move in each parameter, or a schedule. It is also what `xtol` reads.
        variant: "localized" or "enhanced".
        samples: Measurements to average at each point.
        threshold: How much lower a trial must be, or a schedule. Two standard deviations of the noise is usual.
        remeasure: Measure y(x) anew at every step, so that no lucky value lasts.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> stairs = lambda x: jnp.sum(jnp.floor(abs(x - 3)))
        >>> float(jspsa.minimize(stairs, [0.0, 0.0], jspsa.random_search(1.0), key=0, steps=100).fun)
        0.0
    """
    size = perturbation_gain(step, name="step")
    checks.one_of("variant", variant, ("localized", "enhanced"))
    samples, remeasure = checks.whole("samples", samples), checks.flag("remeasure", remeasure)
    if not callable(threshold):
        checks.non_negative("threshold", threshold)

    def init(params: Tree) -> RandomSearchState:
        check_params(params)
        warn_if_too_small(size, params, "step")
        bias = jnp.zeros(trees.size(params), trees.working_dtype(params)) if variant == "enhanced" else None
        return RandomSearchState(jnp.zeros((), jnp.int32), unmeasured(), bias)

    def search(
        _: Tree, state: RandomSearchState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, RandomSearchState]:
        flat, bias = FlatObjective(objective, params, samples), state.bias
        fresh = flat.measure_one(flat.here, seed.fold("here"), None if remeasure else jnp.isinf(state.value))
        value = jnp.where(jnp.isinf(fresh), state.value, fresh)
        bar = value - (threshold(state.count) if callable(threshold) else threshold)

        move = trees.scaled(size(state.count), seed.fold("move").draw(jax.random.normal, flat.here))
        centre = flat.here if bias is None else flat.here + bias
        trial, found = centre + move, flat.measure_one(centre + move, seed.fold("forward"))
        if bias is not None:
            forward = found < bar
            back = flat.measure_one(centre - move, seed.fold("back"), when=~forward)
            trial, found = trees.select(forward, (trial, found), (centre - move, back))
            bias = jnp.where(forward, 0.2 * bias + 0.4 * move, jnp.where(back < bar, bias - 0.4 * move, bias / 2))

        best, value = trees.select(found < bar, (trial, found), (flat.here, value))
        objective.report(step_size=jnp.asarray(size(state.count)))
        return flat.move_to(best), RandomSearchState(optax.safe_increment(state.count), value, bias)

    return measuring("random_search", init, search)
