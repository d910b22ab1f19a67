"""The Kiefer-Wolfowitz estimate: one parameter at a time."""

import jax.numpy as jnp

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator


@recipe
def finite_difference(sides: int = 2, *, batch_size: int | None = None) -> Estimator:
    """Move one parameter at a time (Kiefer and Wolfowitz, 1952; Blum, 1954).

        g_i = (y(x + c e_i) - y(x - c e_i)) / (2 c)

    An estimate costs 2p measurements, or p + 1 if one-sided. A parameter whose difference failed gets zero.

    Args:
        sides: 2, or 1 to take each difference against one measurement at x.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x: jnp.sum(x**2), 0.5, jspsa.estimators.finite_difference())
        >>> g(jnp.array([1.0, 2.0]), key=jax.random.key(0)).tolist()
        [2.0, 4.0]
    """
    checks.one_of("sides", sides, (1, 2))

    def design(params: Tree, seed: Seed, count: Array) -> Design:
        p = trees.size(params)
        return Design(
            rounds=p,
            direction=lambda i: trees.unravel(jnp.arange(p, dtype=i.dtype) == i, params),
            combine=lambda slopes: trees.unravel(jnp.where(jnp.isfinite(slopes), slopes, 0), params),
        )

    return Estimator(design, sides, batch_size)
