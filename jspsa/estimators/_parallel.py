"""The parallel estimate of Alaeddini and Klein: a least-squares fit to M differences."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, mean_weights
from jspsa.estimators._orthogonal import orthogonal_matrix


@recipe
def parallel(rounds: int, design: str = "orthogonal", sides: int = 2, *, batch_size: int | None = None) -> Estimator:
    """Fit the gradient to the slopes along M directions that are measured together (Alaeddini and Klein).

    With M ≥ p the fit is by least squares, and it is exact on a linear loss. With fewer rounds it has the least norm.
    An estimate costs 2M measurements, or M + 1 if one-sided, and O(Mp) arithmetic: no matrix is inverted.

    Args:
        rounds: M.
        design: "orthogonal" uses a Hadamard or Hartley matrix with a random sign for each parameter, and scales
            the least-norm fit by p/M, which makes it unbiased. "flip" is the paper's: one vector of signs with one
            entry flipped in each round, not scaled. It is noisier, and has no solution at p=2.
        sides: 2, or 1 to take each difference against one measurement at x. `design="flip", sides=1` is the
            paper's Algorithm 1.
        batch_size: The most probes to hold in memory at once.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> g = jspsa.grad(lambda x: x @ jnp.array([1.0, 2.0, 3.0]), 0.5, jspsa.estimators.parallel(rounds=4))
        >>> g(jnp.zeros(3), key=jax.random.key(0)).tolist()
        [1.0, 2.0, 3.0]
    """
    rounds = checks.whole("rounds", rounds)
    checks.one_of("design", design, ("orthogonal", "flip"))
    checks.one_of("sides", sides, (1, 2))
    lay_out = _orthogonal if design == "orthogonal" else _flip
    return Estimator(lambda params, seed, count: lay_out(rounds, params, seed), sides, batch_size)


def _orthogonal(rounds: int, params: Tree, seed: Seed) -> Design:
    signs = trees.ravel(seed.signs(params))
    entries = orthogonal_matrix(rounds, signs.size)
    # The barrier keeps XLA from spending compile time on arithmetic with a large constant.
    matrix = lax.optimization_barrier(jnp.asarray(entries, signs.dtype))

    def combine(slopes: Array) -> Tree:
        # Δᵀ slopes / M is the least-squares fit for orthogonal columns, and the scaled least-norm fit for rows.
        fit = jnp.dot(mean_weights(slopes).astype(signs.dtype), matrix, precision="highest")
        return trees.unravel(signs * fit, params)

    return Design(rounds, lambda i: trees.unravel(signs * matrix[i], params), combine, float(np.abs(entries).max()))


def _flip(rounds: int, params: Tree, seed: Seed) -> Design:
    signs = trees.ravel(seed.signs(params))
    p = signs.size
    if p == 2:
        raise ValueError(
            'design="flip" cannot estimate a gradient at p=2: flipping either sign gives opposite directions, '
            'so the design has rank 1. Use design="orthogonal" (in `pspo`, variant="guarded").'
        )

    def direction(i: Array) -> Tree:
        return trees.unravel(jnp.where(jnp.arange(p, dtype=i.dtype) == i % p, -signs, signs), params)

    def combine(slopes: Array) -> Tree:
        # Rounds beyond p repeat a direction, so average those first. The m distinct directions that are left have
        # the Gram matrix 4I + (p - 4)11ᵀ, which Sherman and Morrison's formula inverts.
        laps = jnp.pad(slopes.astype(signs.dtype), (0, -rounds % p), constant_values=jnp.nan).reshape(-1, p)
        means = jnp.nanmean(jnp.where(jnp.isfinite(laps), laps, jnp.nan), axis=0)
        known = jnp.isfinite(means)
        m = jnp.sum(known, dtype=signs.dtype)
        weights = jnp.where(known, means - (p - 4) / (4 + (p - 4) * m) * jnp.nansum(means), 0) / 4
        return trees.unravel(signs * (jnp.sum(weights) - 2 * weights), params)

    return Design(rounds, direction, combine)
