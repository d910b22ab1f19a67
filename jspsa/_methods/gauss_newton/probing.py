"""The next runs: their directions, how wide they are, and how many stay at the centre."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.model import LocalModel
from jspsa._methods.gauss_newton.units import Ground

FIRST_WIDTH, _NARROW = 0.125, 0.03  # in units; only curvature makes probes narrower than the last
# The widest probe, and its squared effect over the noise, times the root of the number of runs. Where the runs give the
# data's covariance they stay closer, since that changes with the parameters.
_USUAL, _FOR_COVARIANCE = (0.35, 0.6), (0.27, 1.2)
# The runs at the centre lie this share of a probe from it, so that a solver's tolerance shows as the noise that it is.
_JITTER = 0.01
_MOST_DOUBT = 3.0  # in one direction, so that a blind one does not draw the whole budget


class Pattern(NamedTuple):
    """Each sweep of p probes takes the rows of one random orthogonal matrix, times `shape`.

    Attributes:
        window: From an offset to one in which the probes have length 1.
        width: That of the widest direction, in units.
    """

    shape: Array
    window: Array
    width: Array

    @classmethod
    def first(cls, ground: Ground) -> "Pattern":
        return cls.along(None, jnp.full_like(ground.unit, FIRST_WIDTH), ground.unit, ground)

    @classmethod
    def along(cls, right: Array | None, widths: Array, unit: Array, ground: Ground) -> "Pattern":
        """With these `widths` in the directions that are the rows of `right`, or for None, along the axes."""
        eye = np.eye(len(unit), dtype=unit.dtype)
        shape, inverse = (eye * w[None] if right is None else right.T * w[None] @ right for w in (widths, 1 / widths))
        free = ground.free.astype(unit.dtype)
        window = inverse * (free / unit)[:, None] / jnp.sqrt(jnp.maximum(jnp.sum(free), 1))
        window = window / jnp.maximum(jnp.sqrt(squares(window * ground.least[:, None])), 1)[:, None]
        moves = True if right is None else squares(right * ground.free[None]) > 0.5
        return cls(shape * (ground.free * unit)[None], window, jnp.max(jnp.where(moves, widths, jnp.min(widths))))


class Round(NamedTuple):
    """Lineups of runs: a pair at the centre, `wide` pairs of probes, and then more at the centre.

    Attributes:
        begun: The number of its first run.
        cursor: That of its first probe.
    """

    begun: Array
    cursor: Array
    wide: Array

    def places(self, numbers: Array, lineup: int) -> tuple[Array, Array, Array]:
        """For each run of these `numbers`: its direction's, whether it is a probe, and whether a pair's second."""
        turn, place = jnp.divmod(numbers - self.begun, lineup)
        pair = place // 2
        return (
            self.cursor + turn * self.wide + jnp.maximum(pair - 1, 0),
            (pair > 0) & (pair <= self.wide),
            place % 2 == 1,
        )


def offsets(probes: Pattern, numbers: Array, is_probe: Array, is_second: Array, draws: Array, ground: Ground) -> Array:
    """Along the directions of these `numbers`. The `draws` of each one's sweep lie in (-1, 1)."""
    p = draws.shape[1]
    rows, columns = (numbers % p)[:, None], jnp.arange(p, dtype=jnp.int32)[None]
    # Hartley's matrix with random signs, and a reflection, since few parameters have few patterns of signs.
    hartley = jnp.copysign(2**0.5, draws) * jnp.sin(
        (rows * columns % p).astype(draws.dtype) * (2 * math.pi / p) + math.pi / 4
    )
    sides = (hartley - draws * ratio(2 * jnp.sum(hartley * draws, axis=1), squares(draws))[:, None]) @ probes.shape
    # A whole number moves in its own pair at least, so that the other pairs can be as narrow as they need.
    sides = jnp.where(
        (rows == columns) & (jnp.abs(sides) < ground.least[None]), jnp.copysign(ground.least[None], sides), sides
    )
    return sides * (jnp.where(is_probe, 1, _JITTER) * jnp.where(is_second, -1, 1)).astype(sides.dtype)[:, None]


def signals(model: LocalModel) -> Array:
    """The squared slope in each of its singular directions, less what noise adds."""
    return jnp.maximum(model.values**2 - model.blurs, model.blurs / _MOST_DOUBT)


def widths(model: LocalModel, step: Array, most: Array, is_run: bool) -> Array:
    """Wide probes smooth the slope, which biases the errors unseen. So they stay as narrow as the noise allows."""
    widest, signal = _FOR_COVARIANCE if is_run else _USUAL
    wanted = jnp.sqrt(ratio(signal * model.noise, jnp.sqrt(1 + model.runs) * signals(model), jnp.inf))
    return jnp.minimum(jnp.maximum(wanted, jnp.clip(step / 2, _NARROW, FIRST_WIDTH)), jnp.minimum(most, widest))


def share(model: LocalModel, observed: Array) -> Array:
    """Of a lineup, for probes: that at which one more gains as much as one more run at the centre."""
    # An error in the slope moves the answer in proportion to the residuals that it multiplies.
    level = model.felt_noise * model.uncertainty
    slope = jnp.sum(ratio(model.blurs, signals(model))) * (
        model.unexplained / observed + (squares(model.aim) + level) / len(model.aim)
    )
    return ratio(slope, slope + level, 1)
