"""The parallel estimate of Alaeddini and Klein: a least-squares fit to M differences."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.recipe import recipe
from jspsa.estimators._design import Design, Estimator, mean_weights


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
    entries = _orthogonal_matrix(rounds, signs.size)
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


def _orthogonal_matrix(rounds: int, p: int) -> np.ndarray:
    """A `rounds` x `p` matrix whose columns are orthogonal, or whose rows are if there are fewer rows.

    Every row and every column has mean square 1. The entries are ±1 where Sylvester's or Paley's Hadamard matrix
    fits, and come from the Hartley basis elsewhere.
    """
    checks.fits_in_memory(
        f"A design of {rounds:,} rounds by {p:,} parameters",
        16 * rounds * p,  # with the table of indices that it is built from
        "Use fewer `rounds`, or the `simultaneous` estimator, which stores no design.",
    )
    few, many = sorted((rounds, p))
    matrix = _hadamard(few, many) if _has_hadamard(few, many) else _hartley(few, many)
    return matrix if rounds < p else np.ascontiguousarray(matrix.T)


def _fits_sylvester(few: int, many: int) -> bool:
    return many % 2 ** (few - 1).bit_length() == 0


def _has_hadamard(few: int, many: int) -> bool:
    q = many - 1
    return _fits_sylvester(few, many) or (q % 4 == 3 and all(q % d for d in range(3, math.isqrt(q) + 1)))


def _hadamard(few: int, many: int) -> np.ndarray:
    rows, columns = np.arange(few)[:, None], np.arange(many)
    if _fits_sylvester(few, many):
        return np.array([1, -1], np.float32)[np.bitwise_count(rows & columns) & 1]
    # Paley: a border of ones around the circulant of the quadratic residues modulo the prime `many - 1`.
    q = many - 1
    residue = np.full(q, -1, np.float32)
    residue[np.arange(1, q) ** 2 % q] = 1
    matrix = residue[(columns - rows) % q]
    matrix[0] = matrix[:, 0] = 1
    return matrix


def _hartley(few: int, many: int) -> np.ndarray:
    # cas(t)² + cas(-t)² = 2, so frequencies in opposite pairs give every column the same length.
    half = np.arange(1, few // 2 + 1)
    frequencies = np.arange(many) if few == many else np.concatenate([np.zeros(few % 2, int), half, -half])
    angles = 2 * np.pi * np.arange(many) / many
    return (np.cos(angles) + np.sin(angles))[frequencies[:, None] * np.arange(many) % many]
