"""Finite-difference stochastic approximation."""

from jspsa._core import checks
from jspsa._core.types import Gain, Method, Scalar
from jspsa._measuring.recipe import recipe
from jspsa._methods.spsa import spsa
from jspsa.estimators import finite_difference


@recipe
def fdsa(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    sides: int | None = None,
) -> Method:
    """Finite-difference stochastic approximation (Kiefer and Wolfowitz, 1952; Blum, 1954).

        g_i = (y(x + c_k e_i) - y(x - c_k e_i)) / (2 c_k),   x ← x - a_k g

    A step costs 2p measurements, or p + 1 if one-sided. Choose it for a few parameters and little noise, or as a
    baseline: under noise `spsa` is about as accurate after as many steps. The other arguments are those of `spsa`.

    Args:
        sides: 2 by default, or 1 to take each difference against one measurement at x. The bias is then of order c.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> result = jspsa.minimize(lambda x: jnp.sum((x - 1) ** 2), [0.0, 3.0], jspsa.fdsa(0.3, 0.1), key=0, steps=100)
        >>> int(result.nfev), bool(result.fun < 1e-4)
        (401, True)
    """
    # The default is not the number itself, because `optax.inject_hyperparams` would trace it.
    sides = 2 if sides is None else checks.whole("sides", sides)
    return spsa(a, c, A=A, alpha=alpha, gamma=gamma, paired=paired, estimator=finite_difference(sides))
