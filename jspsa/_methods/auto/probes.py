"""The directions of `auto`'s probes, and their shape, which it learns so that the loss curves alike along all."""

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core.keys import Seed
from jspsa._core.types import Array
from jspsa._core.vectors import squares
from jspsa._core.xla import materialize
from jspsa._methods.auto.plan import Plan, real

MOST_MIXED = 20  # parameters; with more, a run is too short to learn p² numbers
_PRIOR = 25  # comparisons' worth of belief in the first shape
_PULL = 0.006  # towards the axes, which keeps a direction that the loss ignores from crowding out the others


def directions(plan: Plan, stream: Seed, seed: Seed) -> Array:
    """Signs, each times √(1 ± ½). With signs alone no pair would tell which parameter its curvature came from.

    The signs are the rows of a Hadamard matrix in turn, whose columns are flipped anew at each pass. So directions
    that follow one another are nearly orthogonal.
    """
    p = plan.parameters
    like = jnp.zeros(p, jnp.float32)

    def direction(row: Array) -> Array:
        row -= plan.is_anchor(row).astype(row.dtype)
        turn = plan.first + row - (plan.first + row) // plan.batch.round
        is_even = lax.population_count(lax.iota(jnp.int32, p) & turn) & 1 == 0
        signs = stream.signs(like, turn >> (p - 1).bit_length())
        sizes = jnp.where(seed.signs(like, row) > 0, (1 + 0.5) ** 0.5, (1 - 0.5) ** 0.5)
        return real(jnp.where(is_even, signs, -signs)) * sizes

    return direction(jnp.int32(0))[None] if plan.batch.comparisons == 1 else jax.vmap(direction)(plan.rows)


def mixed(mixing: Array | None, directions: Array) -> Array:
    return directions if mixing is None else materialize(jnp.sum(mixing[None] * directions[:, None], axis=2))


def learned(
    mixing: Array | None, directions: Array, mixed: Array, surprises: Array, plan: Plan
) -> tuple[Array, Array | None]:
    """A factor on each width, and the next `mixing`, whose rows have a length of 1.

    A pair's curvature is zᵀHz, so its surprise times z zᵀ - I estimates how the Hessian H departs from round.
    """
    n, p = directions.shape
    rate = jnp.minimum(lax.rsqrt(real(plan.first) + (p + _PRIOR)), 1 / n)
    changes = materialize(jnp.where(jnp.isnan(surprises), 0, rate * jnp.clip(surprises, -1, 1)))[:, None]
    excess = directions**2 - 1
    if mixing is not None:
        excess += (mixed**2 - 1) / p
        along = jnp.sum((changes / p * mixed)[:, :, None] * directions[:, None], axis=0)
        mixing = mixing - along + _PULL * n * rate * jnp.eye(p, dtype=mixing.dtype)
        mixing *= lax.rsqrt(squares(mixing))[:, None]
    return jnp.maximum(1 - jnp.sum(changes * excess, axis=0), 0.5), mixing
