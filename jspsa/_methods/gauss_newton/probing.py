"""The next probes: their directions, how wide they are, and how much of a batch they take."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp

from jspsa._core.keys import Seed
from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.batch import Lineup
from jspsa._methods.gauss_newton.model import LinearModel, truncation

_FIRST_WIDTH, _WIDEST = 0.125, 0.4
_FINEST = 1e-7  # a relative error in the slope that is not worth narrower probes
_MOST_DOUBT = 3.0  # in one direction, so that a blind one does not draw the whole budget


class Probing(NamedTuple):
    """Each sweep of p pairs takes the rows of one random orthogonal matrix, times `shape` and `width`.

    Attributes:
        wide: How many pairs of the next batch are probes.
        normal: The draw that turns this sweep's matrix.
        cursor: Its next row.
    """

    width: Array
    shape: Array
    wide: Array
    normal: Array
    cursor: Array

    @classmethod
    def first(cls, p: int, dtype: Any) -> "Probing":
        wide, cursor = jnp.asarray(p, jnp.int32), jnp.zeros((), jnp.int32)
        return cls(jnp.asarray(_FIRST_WIDTH, dtype), jnp.eye(p, dtype=dtype), wide, jnp.zeros(p, dtype), cursor)

    def draw(self, lineup: Lineup, seed: Seed) -> tuple["Probing", Array, Array]:
        """The number of each pair's row, and its direction, whose entries are about 1 in size."""
        p, wide = len(self.normal), jnp.minimum(self.wide, lineup.pairs)
        normal = jnp.where(self.cursor == 0, seed.normals(p).astype(self.normal.dtype), self.normal)
        rows = (self.cursor + jnp.arange(lineup.pairs, dtype=jnp.int32)) % p
        # Hartley's matrix with random signs, and a reflection, since few parameters have few patterns of signs.
        angle = (jnp.outer(rows, jnp.arange(p, dtype=jnp.int32)) % p).astype(normal.dtype) * (2 * math.pi / p)
        hartley = jnp.copysign(2**0.5, normal)[None] * jnp.sin(angle + math.pi / 4)
        directions = hartley - jnp.outer(hartley @ normal, ratio(2 * normal, squares(normal)))
        cursor = jnp.where(self.cursor + wide < p, self.cursor + wide, 0)
        return self._replace(wide=wide, normal=normal, cursor=cursor), rows, directions @ self.shape


class ProbeAdvice(NamedTuple):
    """What a model says of the probes.

    Attributes:
        width: That at which truncation costs the slope about as much as noise does.
        shape: Wider along directions that change the residuals less.
        share: Of a batch, for probes: that at which one more gains as much as one more centre.
        doubt: The slope's error over its size, squared, and summed over its singular directions.
        too_wide: Whether the latest probes spoilt a slope that narrower ones would find.
    """

    width: Array
    shape: Array
    share: Array
    doubt: Array
    too_wide: Array

    @classmethod
    def of(cls, model: LinearModel, width: Array, observed: Array) -> "ProbeAdvice":
        p, roughness = len(model.aim), model.roughness
        _, values, right = jnp.linalg.svd(model.triangle)
        blur = jnp.sum(right @ model.slope.variance * right, axis=1)
        signal = jnp.maximum(values**2 - blur, blur / _MOST_DOUBT)
        shape = right.T * ((ratio(signal, jnp.mean(signal)) + 0.01) ** -0.25)[None] @ right
        shape *= ((jnp.diag(model.slope.information) > 0) | ~model.known)[None]  # a fixed parameter takes no share
        shape /= jnp.sqrt(jnp.mean(squares(shape)))

        change = jnp.sum((shape @ model.triangle.T) ** 2) * width**2
        error = truncation(roughness.curvature, width**2, change + roughness.slope_noise)
        allowed = 2 * roughness.slope_noise * p / jnp.maximum(model.slope.weight, p) + _FINEST**2 * change

        # An error in the slope moves the answer in proportion to the residuals that it multiplies.
        level_cost, reachable = roughness.felt_noise * model.uncertainty, squares(model.aim)
        doubts = ratio(blur, signal)
        doubt = jnp.sum(doubts)
        slope_cost = doubt * (model.unexplained / observed + (reachable + level_cost) / p)
        # Wide probes smooth the slope, which biases the errors unseen. So they stay as narrow as its noise allows.
        needed = jnp.clip(_WIDEST * jnp.sqrt(jnp.max(doubts)), _FIRST_WIDTH, _WIDEST)
        return cls(
            width=jnp.minimum(width * ratio(allowed, error, jnp.inf) ** (1 / 6), needed),  # truncation grows as a cube
            shape=shape,
            share=ratio(slope_cost, slope_cost + level_cost * (1 - model.share), 1),
            doubt=doubt,
            too_wide=(error > 100 * roughness.noise) & (error > 1e-4 * change),
        )

    def applied(self, probing: Probing, lineup: Lineup, may_widen: Array, seed: Seed) -> Probing:
        before = probing.width
        width = jnp.clip(self.width, before / 10, jnp.where(may_widen, 1.5 * before, before))
        pairs = self.share * lineup.size / 2 + seed.bits(0).astype(before.dtype) / 2.0**32  # rounded at random
        wide = jnp.clip(jnp.nan_to_num(pairs), 1, lineup.pairs).astype(jnp.int32)
        return probing._replace(width=jnp.maximum(width, jnp.finfo(before.dtype).eps), shape=self.shape, wide=wide)
