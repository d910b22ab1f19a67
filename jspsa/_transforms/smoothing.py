"""The block that averages gradient estimates over steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.types import Array, Gain, Method, Tree
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe
from jspsa._transforms.reading import require_updates


class SmoothingState(NamedTuple):
    count: Array  # type: ignore[assignment]
    mean: Tree
    weight: Array  # the sum of the weights of the estimates in `mean`


@recipe
def smooth_gradient(decay: Gain) -> Method:
    """Replace each gradient estimate by a fading mean of all so far (Spall and Cristion, 1994).

        G ← decay G + (1 - decay) g

    G is divided by the sum of its weights, so the first steps are not short. It measures nothing: choose it over
    `samples` when the gradient changes little from step to step. It is `optax.ema`, but takes a schedule, keeps its
    mean in float32 or wider, and leaves out an estimate that is not finite.

    Args:
        decay: From 0, for no smoothing, to just below 1. Or an Optax schedule.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> method = optax.chain(jspsa.estimate_gradient(c=0.1), jspsa.smooth_gradient(0.8), optax.sgd(0.05))
        >>> bool(jspsa.minimize(lambda x: jnp.sum(x**2), [1.0, 2.0], method, key=0, steps=200).fun < 1e-4)
        True
    """
    if not callable(decay):
        checks.number("decay", decay, "at least 0 and below 1", lambda x: 0 <= x < 1)

    def init(params: Tree) -> SmoothingState:
        return SmoothingState(jnp.zeros((), jnp.int32), trees.zeros(params), jnp.zeros((), jnp.float32))

    def update(updates: Tree, state: SmoothingState, params: Tree = None, **extras: Any) -> tuple[Tree, SmoothingState]:
        require_updates("smooth_gradient", updates)
        share = 1 - jnp.asarray(decay(state.count) if callable(decay) else decay, jnp.float32)
        weight = state.weight + share * (1 - state.weight)
        mean = trees.add(state.mean, trees.add(updates, state.mean, -1.0), share / weight)
        mean, weight = trees.select(trees.all_finite(mean), (mean, weight), (state.mean, state.weight))
        mean = trees.cast_like(mean, state.mean)
        return trees.cast_like(mean, updates), SmoothingState(optax.safe_increment(state.count), mean, weight)

    return order.block("smooth_gradient", order.Role(), optax.GradientTransformationExtraArgs(init, update))
