"""Fabian's second-order method, by finite differences."""

import jax.numpy as jnp
import numpy as np

from jspsa._core import checks
from jspsa._core.gains import perturbation_gain, step_gain
from jspsa._core.types import Array, Gain, Method, Scalar
from jspsa._core.vectors import ratio
from jspsa._measuring.recipe import recipe
from jspsa._methods.newton.matrix import Average
from jspsa._methods.newton.probes import HessianProbes
from jspsa._methods.newton.step import newton

LIMIT = 256


@recipe
def fdsa2(
    a: Gain,
    c: Gain,
    *,
    A: Scalar = 0,
    alpha: Scalar = 0.602,
    gamma: Scalar = 0.101,
    paired: bool = False,
    max_step: Gain | None = None,
    batch_size: int | None = None,
) -> Method:
    """Fabian's (1971) stochastic Newton-Raphson method: the gradient and the whole Hessian by finite differences.

        D(v) = (y(x + c_k v) - 2 y(x) + y(x - c_k v)) / c_k²
        Ĥ_ii = D(e_i),   Ĥ_ij = (D(e_i + e_j) - D(e_i) - D(e_j)) / 2
        x ← x - a_k Π(H̄)⁻¹ g,   H̄ the mean of the Ĥ, and g the central differences

    Spall's survey only names the method. This form measures every entry at every step, and has the projection Π and
    the arguments of `spsa2`. The state's `hessian` is H̄.

    A step costs p² + p + 1 measurements in one batch, and the limit is 256 parameters. Choose it for a handful of
    parameters and little noise: one step gives the Hessian of a quadratic exactly, and `a` may be 1.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> valley = lambda x: 100 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2
        >>> result = jspsa.minimize(valley, [0.5, 1.0], jspsa.fdsa2(a=1.0, c=0.5, max_step=100), key=0, steps=1)
        >>> result.x.round(2).tolist(), int(result.nfev)
        ([1.0, 1.0], 8)
    """
    batch_size = None if batch_size is None else checks.whole("batch_size", batch_size)
    gains = step_gain(a, A, alpha), perturbation_gain(c, gamma)
    return newton("fdsa2", *gains, _sample, paired=paired, batch_size=batch_size, max_step=max_step, limit=LIMIT)


def _sample(probes: HessianProbes, average: Average) -> tuple[Array, Average]:
    p, dtype = probes.centre.size, probes.centre.dtype
    rows, columns = np.triu_indices(p)
    pairs, pair_of = len(rows), np.zeros((p, p), np.int32)
    pair_of[rows, columns] = pair_of[columns, rows] = np.arange(pairs)

    def offset(i: Array) -> Array:
        """The plus side of each pair of coordinates, then the minus sides, then the centre."""
        index, pair = jnp.arange(p), i % pairs
        moved = (index == jnp.asarray(rows)[pair]) | (index == jnp.asarray(columns)[pair])
        return moved * jnp.where(i < pairs, 1, jnp.where(i < 2 * pairs, -1, 0)).astype(dtype)

    values = probes.measure(offset, 1, 2 * pairs + 1)[0]
    plus, minus = values[:pairs][pair_of], values[pairs:-1][pair_of]
    changes = jnp.diagonal(plus - minus).astype(dtype) / 2
    bends = ((plus - values[-1]) + (minus - values[-1])).astype(dtype)
    own = jnp.diagonal(bends)
    differences = jnp.where(jnp.eye(p, dtype=bool), bends, (bends - (own[:, None] + own[None, :])) / 2)
    return ratio(jnp.where(jnp.isfinite(changes), changes, 0), probes.width), average.add(probes.per_area(differences))
