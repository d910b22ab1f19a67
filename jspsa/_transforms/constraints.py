"""Blocks for constraints that are not a box."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jspsa._core import checks, trees
from jspsa._core.checks import warn
from jspsa._core.space import Space, make_box
from jspsa._core.types import Array, Gain, Method, Scalar, Tree
from jspsa._measuring import order
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import bounded
from jspsa._transforms.gradient import CountState
from jspsa._transforms.reading import require_params, require_updates, space_of


@recipe
def project(projection: Callable[[Tree], Tree]) -> Method:
    """Move the end of each step to the nearest point of a set (Kushner and Clark, 1978).

        x ← projection(x + u)

    It measures nothing. Put it after the method, and before any blocking. The iterates stay in the set, but probes
    leave it by up to a perturbation; only `lower` and `upper` hold for those too, and they win where the two disagree.
    A driver's `projection` keeps the probes in the set as well.

    The projection sees the parameters in your own units, whatever a driver's `scale`. Give the parameters that it
    couples one scale: otherwise steps and projection disagree on what is nearest, and the run settles beside the
    optimum. A driver warns of that, if the run starts or ends near such an edge.
    `add_penalty` has no such limit.

    Args:
        projection: A JAX function from parameters to parameters, such as those in `optax.projections`.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> method = optax.chain(jspsa.fdsa(a=0.3, c=0.1), jspsa.project(optax.projections.projection_l2_ball))
        >>> result = jspsa.minimize(lambda x: -3 * x[0] - 4 * x[1], [0.0, 0.0], method, key=0, steps=20)
        >>> [round(float(x), 3) for x in result.x]
        [0.6, 0.8]
    """
    if not callable(projection):
        raise TypeError(
            f"`projection` must be a function of the parameters, not {projection!r}. For a box, use bounds."
        )

    def update(updates: Tree, state: Any, params: Tree = None, **extras: Any) -> tuple[Tree, Any]:
        require_updates("project", updates)
        require_params("project", params)
        space = space_of(extras.get("value_fn"))
        if space.scale is not None or space.log is not None:
            extras["value_fn"].ledger.checks.append(functools.partial(warn_if_skewed, "project", projection))
        proposed = space.to_user(trees.add(params, updates))
        nearest = projection(proposed)
        if jax.tree.map(jnp.shape, nearest) != jax.tree.map(jnp.shape, proposed):
            raise ValueError(
                "`projection` must return the nearest point, in the structure and shapes that it was given."
            )
        box = make_box(extras.get("lower"), extras.get("upper"), params)
        step = trees.add(space.to_method(nearest), params, -1.0)
        if space.log is not None:  # a logarithm cannot reach zero, so it goes one unit towards it
            step = jax.tree.map(lambda log, s: jnp.where(log & (s == -jnp.inf), -1, s), space.log, step)
        return bounded(step, params, box), state

    role = order.ON_STEP._replace(constrains=True)
    return order.block("project", role, optax.GradientTransformationExtraArgs(optax.init_empty_state, update))


def warn_if_skewed(name: str, projection: Callable[[Tree], Tree], space: Space, x: Tree) -> None:
    """Warn if the set has a face near `x` whose normal mixes parameters of different units.

    Such a normal, shrunk more for some units than for others, no longer projects back to its foot.
    """
    rng, units = np.random.default_rng(0), np.log(trees.ravel(space.unit(space.to_method(x))))
    if np.ptp(units) == 0:
        return
    shrink = 1 - (units - units.min()) / max(2 * np.ptp(units), 1)
    compiled = jax.jit(projection)
    nearest = lambda vector: np.asarray(trees.ravel(compiled(trees.unravel(vector, x))))
    for size in np.geomspace(1e-3 * np.exp(units.min()), 2 * np.exp(units.max()), 61):
        outside = np.asarray(trees.ravel(x)) + size * rng.normal(size=units.size)
        foot = nearest(outside)
        error = np.abs(nearest(foot + shrink * (outside - foot)) - foot).max()
        if error > 0.01 * np.abs(outside - foot).max() + 1e-4 * np.abs(foot).max():
            warn(
                f"`{name}` couples parameters that differ in `scale` or are under `log`, so the run settles beside "
                "the optimum. Give them one `scale` and no `log`, or keep to the set with `jspsa.add_penalty`."
            )
            return


@recipe
def add_penalty(penalty: Callable[[Tree], Array], weight: Gain = 1.0, *, growth: Scalar = 0.1) -> Method:
    """Add the gradient of a known penalty, with a growing weight, to a gradient estimate (Wang and Spall, 2003).

        g ← g + r_k ∇P(x),   r_k = weight (k + 1)^growth

    It measures nothing: JAX differentiates the penalty, so it adds no noise and is no part of `fun`. Put it between
    the estimator and the step gain. Choose it for a set with no easy projection. A squared penalty is approached
    from outside, at a distance that shrinks as 1 / r_k. A penalty that can only be measured belongs in the loss.

    Args:
        penalty: A JAX function of the parameters, in your own units, that is zero on the set and positive outside.
            For the constraint h(x) ≤ 0 take `jnp.maximum(h(x), 0) ** 2`.
        weight: The first weight, or an Optax schedule to use as it is.
        growth: How fast the weight grows. Keep it well below `alpha`.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> at_most_one = jspsa.add_penalty(lambda x: jnp.maximum(x[0] - 1, 0) ** 2, weight=50.0)
        >>> method = optax.chain(jspsa.estimate_gradient(c=0.1), at_most_one, jspsa.robbins_monro(a=1.0, A=100))
        >>> round(float(jspsa.minimize(lambda x: (x[0] - 2) ** 2, [0.0], method, key=0, steps=500).x[0]), 2)
        1.01
    """
    if not callable(penalty):
        raise TypeError(f"`penalty` must be a function of the parameters, not {penalty!r}.")
    if not callable(weight):
        checks.non_negative("weight", weight)
    checks.non_negative("growth", growth)

    def update(
        updates: Tree, state: CountState, params: Tree = None, *, value_fn: Any = None, **extras: Any
    ) -> tuple[Tree, CountState]:
        require_updates("add_penalty", updates)
        require_params("add_penalty", params)

        def cost(point: Tree) -> Array:
            value = penalty(space_of(value_fn).to_user(point))
            if value is None or jnp.shape(value) != ():
                raise ValueError("`penalty` must return one real number. Sum it over the constraints.")
            return value

        # A norm has no derivative at zero, where JAX gives NaN.
        push = trees.finite_or_zero(jax.grad(cost)(trees.widen(params)))
        r = weight(state.count) if callable(weight) else weight * (state.count + 1.0) ** growth
        gradient = trees.add(updates, push, r)
        if isinstance(value_fn, Objective):
            value_fn.report(gradient=gradient)
        return trees.cast_like(gradient, updates), state.advance()

    role = order.Role(order.Kind.GRADIENT, order.Kind.GRADIENT, constrains=True)
    return order.block("add_penalty", role, optax.GradientTransformationExtraArgs(CountState.start, update))
