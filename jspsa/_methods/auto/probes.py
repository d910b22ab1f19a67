"""Where `auto`'s pairs of probes go, and the step that their values call for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array
from jspsa._core.vectors import ratio
from jspsa._core.xla import materialize
from jspsa._methods.auto import rules
from jspsa._methods.auto.comparisons import Readings
from jspsa._methods.auto.plan import Plan
from jspsa._methods.auto.region import Region
from jspsa._methods.auto.state import State

_UNEVEN = 0.5  # the square of a direction's entry is 1 plus or minus this


class Probes(NamedTuple):
    """A row for each pair, which lies at the iterate plus and minus its move, as far as the bounds allow."""

    directions: Array
    mixed: Array
    moves: Array

    @classmethod
    def around(cls, state: State, plan: Plan, region: Region, seed: Seed) -> "Probes":
        x, widths = trees.ravel(state.iterate), state.shape.widths(state.width)
        if region.is_bounded:
            # A bound is often a wall, so probes stop short of it. They keep a little width, to be able to leave it.
            least = (0.03 ** (1 - plan.left)).astype(x.dtype) * jnp.minimum(widths, state.shape.unit)
            # Room at the iterate alone would slow it most where it is nearest, and so draw its average to the bound.
            room = jnp.minimum(0.62 * region.room(x), 0.5 * region.room(trees.ravel(state.average)))
            widths = jnp.minimum(widths, jnp.maximum(room, least))
        if region.has_whole_numbers:
            widths = jnp.maximum(widths, 0.7 * region.whole_units(x))
        directions = _directions(plan, state.stream, seed).astype(x.dtype)
        mixed = state.shape.mixed(directions)
        return cls(directions, mixed, widths[None] * mixed)

    def sides(self, x: Array, region: Region) -> tuple[Array, Array]:
        return region.clip(x[None] + self.moves), region.clip(x[None] - self.moves)


def _directions(plan: Plan, stream: Seed, seed: Seed) -> Array:
    """Signs, each times one of two sizes. With signs alone no pair would tell which parameter its curvature came from.

    The signs are the rows of a Hadamard matrix in turn, whose columns are flipped anew at each pass. So directions
    that follow one another are nearly orthogonal.
    """
    p, pairs = plan.parameters, plan.batch.pairs
    like = jnp.zeros(p, jnp.float32)

    def direction(index: Array | int) -> Array:
        if plan.explore:  # only a smooth kernel blurs ripples of every length
            return seed.normals(p, index)
        row = plan.pairs + index
        hadamard = 1 - 2 * (lax.population_count(lax.iota(jnp.int32, p) & row) & 1)
        signs = stream.signs(like, row >> (p - 1).bit_length()) * materialize(hadamard.astype(like.dtype))
        return signs * jnp.where(seed.signs(like, index) > 0, (1 + _UNEVEN) ** 0.5, (1 - _UNEVEN) ** 0.5)

    return direction(0)[None] if pairs == 1 else jax.vmap(direction)(jnp.arange(pairs, dtype=jnp.int32))


def descend(state: State, probes: Probes, readings: Readings, plan: Plan, region: Region) -> State:
    """Step along each pair's direction, and learn the shape of the probes from its curvature."""
    x = trees.ravel(state.iterate)
    here = readings.iterate[readings.round] if plan.batch.paired else state.gauges.here.or_nan()
    up, down, slopes = readings.plus - here, readings.minus - here, readings.plus / 2 - readings.minus / 2
    curvatures = jnp.where(readings.is_anchored, up / 2 + down / 2, jnp.nan)
    missed = jnp.where(jnp.isnan(slopes).all(), state.missed + readings.pairs, 0)
    # Where one side failed, the other is followed only if it is lower. So the iterate can leave a wall.
    one_sided = jnp.where(jnp.isnan(up), -jnp.minimum(down, 0), jnp.minimum(up, 0))
    slopes = materialize(jnp.where(jnp.isnan(slopes), one_sided, slopes))
    gauges = state.gauges.after_pairs(slopes, curvatures)

    # A pair that curved more than usual is on a steep slope or is an outlier, and gets a shorter step.
    usual, limit = rules.safe_curvature(gauges, plan), 4 * gauges.spread.value
    newton = ratio(jnp.clip(slopes, -limit, limit), 2 * jnp.fmax(usual, 1.4 * curvatures))
    lengths = materialize(jnp.where(jnp.isnan(slopes), 0, rules.gain(gauges, plan) * newton).astype(x.dtype))
    moves = jnp.subtract(*probes.sides(x, region)) / 2 if region.is_bounded else probes.moves
    moved = x - jnp.sum(lengths[:, None] * moves, axis=0)
    if region.is_bounded:
        # Near a bound probes are narrow and steps short, so the iterate keeps away until it has looked around.
        margin = (3 * jnp.maximum(plan.left - 0.3, 0) ** 2).astype(x.dtype)
        moved = region.approach(moved, x, margin * jnp.minimum(state.shape.widths(state.width), state.shape.unit))

    learns = jnp.isfinite(curvatures) & (gauges.curvature.samples > 0) & (plan.least_width == 0)
    surprises = jnp.clip(ratio(curvatures - gauges.curvature.value, jnp.maximum(usual, gauges.noise.value)), -2, 2)
    shape = state.shape.learn(probes.directions, probes.mixed, jnp.where(learns, surprises, 0), plan)
    return state._replace(iterate=trees.unravel(moved, state.iterate), shape=shape, gauges=gauges, missed=missed)
