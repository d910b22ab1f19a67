"""Simultaneous perturbation stochastic approximation."""

import optax

from jspsa._core.gains import perturbation_gain, step_gain
from jspsa._core.types import Gain, Method, Scalar
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import keep_in_bounds
from jspsa._transforms.gradient import descend, measure_gradient
from jspsa.estimators import Estimator


@recipe
def spsa(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    estimator: Estimator | None = None,
) -> Method:
    """Simultaneous perturbation stochastic approximation (Spall, 1992).

        g = (y(x + c_k Δ) - y(x - c_k Δ)) / (2 c_k Δ),   Δ random ±1
        x ← x - a_k g,   a_k = a / (k + 1 + A)^alpha,   c_k = c / (k + 1)^gamma

    A step costs two measurements, for any number of parameters. Choose it when measurements are serial and you
    know good gains; `auto` needs none.

    Args:
        a: The step gain, or an Optax schedule to use as it is.
        c: The size of a perturbation, or a schedule. Make it large enough that the loss changes by more than its noise.
        A: Damps the first steps. About a tenth of the number of steps is usual.
        alpha: How fast steps shrink. 0 keeps them constant, for a loss that drifts.
        gamma: How fast perturbations shrink.
        paired: Give both measurements the same key (common random numbers).
        estimator: Another of `jspsa.estimators` to run with these gains, such as `simultaneous(samples=4)`.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> loss = lambda x: jnp.sum((x - 1) ** 2)
        >>> result = jspsa.minimize(loss, [0.0, 3.0], jspsa.spsa(a=0.3, c=0.1), key=0, steps=200)
        >>> bool(result.fun < 1e-4)
        True
    """
    chain = optax.chain(
        measure_gradient(perturbation_gain(c, gamma), estimator, paired=paired),
        descend(step_gain(a, A, alpha)),
        keep_in_bounds(),
    )
    return order.block("spsa", order.METHOD, chain)
