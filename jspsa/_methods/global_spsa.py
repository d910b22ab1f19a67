"""SPSA with injected noise."""

import optax

from jspsa._core.gains import perturbation_gain, step_gain
from jspsa._core.types import Gain, Method, Scalar
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import keep_in_bounds
from jspsa._transforms.gradient import descend, measure_gradient
from jspsa._transforms.noise import inject_noise
from jspsa.estimators import Estimator


@recipe
def global_spsa(
    a: Gain,
    c: Gain,
    q: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    estimator: Estimator | None = None,
) -> Method:
    """SPSA with annealed noise in its steps, which can leave a local minimum (Maryak and Chin).

        x ← x - a_k g + q_k ω,   ω standard normal,   q_k² = q / (n log log n),   n = k + 3

    A step costs two measurements. Choose it when plain SPSA settles in a poor minimum and a larger `c` does not help.
    The noise fades very slowly, so finish with `spsa` from its result. The paper's theorem of convergence to the
    global minimum has `alpha=1`. The other arguments are those of `spsa`.

    Args:
        q: The scale of the injected variance, or a schedule of the variance itself. The first kicks are about 2√q
            long in each parameter: make them comparable with the distance between minima.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2  # the well near -1 is the deeper
        >>> method = jspsa.global_spsa(a=0.3, c=0.1, q=1.0)
        >>> runs = jspsa.study(wells, [1.0], method, key=0, replicates=100, steps=500, lower=-2, upper=2)
        >>> bool((runs.x < 0).mean() > 0.6)
        True
    """
    chain = optax.chain(
        measure_gradient(perturbation_gain(c, gamma), estimator, paired=paired),
        descend(step_gain(a, A, alpha)),
        inject_noise(q),
        keep_in_bounds(),
    )
    return order.block("global_spsa", order.METHOD, chain)
