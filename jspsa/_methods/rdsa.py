"""Random-direction stochastic approximation."""

from jspsa._core import checks
from jspsa._core.types import Gain, Method, Scalar
from jspsa._measuring.recipe import recipe
from jspsa._methods.spsa import spsa
from jspsa.estimators import random_direction


@recipe
def rdsa(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    sides: int | None = None,
    distribution: str = "sphere",
) -> Method:
    """Random-direction stochastic approximation (Ermoliev, 1969; Kushner and Clark, 1978).

        g = d (y(x + c_k d) - y(x - c_k d)) / (2 c_k),   x ← x - a_k g

    A step costs two measurements. Each entry of d has variance 1, so gains carry over from `spsa`, whose other
    arguments it shares. Choose it when the result should not depend on how the axes are turned.

    Args:
        sides: 2 by default, or 1 to take the difference against a measurement at x.
        distribution: Of d: "sphere", "uniform" or "gaussian". See `estimators.random_direction`.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> method = jspsa.rdsa(a=0.3, c=0.1, distribution="gaussian")
        >>> bool(jspsa.minimize(lambda x: jnp.sum((x - 1) ** 2), [0.0, 3.0], method, key=0, steps=400).fun < 1e-4)
        True
    """
    # The default is not the number itself, because `optax.inject_hyperparams` would trace it.
    sides = 2 if sides is None else checks.whole("sides", sides)
    estimator = random_direction(sides=sides, distribution=distribution)
    return spsa(a, c, A=A, alpha=alpha, gamma=gamma, paired=paired, estimator=estimator)
