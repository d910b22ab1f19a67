"""Stochastic approximation with function smoothing."""

import optax

from jspsa._core import checks, magnitudes, trees
from jspsa._core.gains import perturbation_gain, step_gain
from jspsa._core.types import Gain, Method, Scalar, Tree
from jspsa._core.vectors import ratio
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import keep_in_bounds
from jspsa._transforms.gradient import descend, measure_gradient
from jspsa._transforms.smoothing import smooth_gradient
from jspsa.estimators import random_direction, simultaneous


@recipe
def smoothed_sa(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.4,
    paired: bool = False,
    distribution: str = "gaussian",
    samples: int = 2,
    sides: int = 2,
    decay: Gain = 0.5,
) -> Method:
    """Descend a blurred loss, and sharpen it as the run goes (Styblinski and Tang, 1990; Chin, 1994).

        G ← decay G + (1 - decay) g,   x ← x - a_k G / |G|

    g estimates the gradient of the loss convolved with a kernel of width c_k. A wide kernel hides local minima, and
    the run follows the one that is left as the kernel narrows. This form shrinks the width and the step by the power
    laws of `spsa`, whose other arguments it shares; for stages, pass schedules.

    A step costs `2 * samples` measurements, or `samples + 1` if one-sided. Choose it for a loss with little noise
    whose local minima are ripples on one large basin.

    Args:
        a: Sets the length of a step, whatever the scale of the loss.
        c: The first width. Make it about the distance between minima.
        gamma: How fast the kernel narrows. Lower it for a noisy loss.
        distribution: The kernel: "gaussian", "cauchy", or "bernoulli" for Chin's form with simultaneous perturbation.
            Take Cauchy directions two-sided: see `estimators.random_direction`.
        samples: How many estimates to average in a step.
        sides: 2, or 1 to take each difference against one measurement at x.
        decay: The smoothing over steps, as in `smooth_gradient`.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> rippled = lambda x: jnp.sum(x**2 - 10 * jnp.cos(2 * jnp.pi * x))
        >>> result = jspsa.minimize(rippled, [4.0, -3.0], jspsa.smoothed_sa(a=0.5, c=5.0), key=0, steps=2000)
        >>> bool(abs(result.x).max() < 0.1)
        True
    """
    checks.one_of("distribution", distribution, ("gaussian", "cauchy", "bernoulli"))
    estimator = simultaneous if distribution == "bernoulli" else random_direction
    chain = optax.chain(
        measure_gradient(
            perturbation_gain(c, gamma), estimator(samples, sides, distribution=distribution), paired=paired
        ),
        smooth_gradient(decay),
        optax.stateless(_unit),
        descend(step_gain(a, A, alpha)),
        keep_in_bounds(),
    )
    return order.block("smoothed_sa", order.METHOD, chain)


def _unit(direction: Tree, params: Tree) -> Tree:
    direction = magnitudes.reduced(direction)
    return trees.scaled(ratio(1, trees.norm(direction)), direction)
