"""What `auto` learns about the loss from its own measurements, and the width of probes that this calls for.

Every gauge is in the loss's units, and only their ratios are used. So the loss's scale and offset do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Scalar
from jspsa._core.vectors import ratio

ROUND = 8  # steps from one check to the next
_SHARPEST_CUT = 0.25  # of the width, at one check
_SD = 1.25  # a Gaussian's standard deviation over its mean absolute value


def _zero() -> Array:
    return jnp.zeros((), jnp.result_type(float))


class Plan(NamedTuple):
    """The size of a problem, and how much of its budget is spent."""

    parameters: int
    steps: int
    left: Array  # the share of the steps, from 1 down to 0

    @property
    def taper(self) -> Array:
        """A factor on the steps: 1, then a cosine decay that averages the noise out, and small beyond the budget."""
        return jnp.where(self.left > 0, jnp.sin(jnp.pi / 2 * jnp.minimum(self.left / 0.6, 1)) ** 2, 0.02)

    @property
    def heat(self) -> Array:
        """A share that falls from 1 to a hundredth in half of the run, and then to nothing well before its end."""
        return jnp.exp(-5 * ratio(1 - self.left, self.left, jnp.inf))

    @property
    def least_rise(self) -> float:
        """The rise, in units of the noise, below which wider probes surely pay.

        Noise leaves an error of order p² / (steps · rise), and the probes' width a bias of order rise².
        """
        return 1.5 * (self.parameters**2 / self.steps) ** (1 / 3)


class Mean(NamedTuple):
    """A running mean that skips NaN."""

    value: Array
    samples: Array

    @classmethod
    def empty(cls) -> "Mean":
        return cls(_zero(), _zero())

    def add(self, sample: Array, rate: Scalar = 0.0, reach: Scalar = 0.0) -> "Mean":
        """Give `sample` a weight of at least `rate`. After the first few, a positive `reach` caps an outlier's pull."""
        good = jnp.isfinite(sample)
        change = jnp.where(good, sample - self.value, 0)
        change = jnp.where((self.samples >= 3) & (reach > 0), jnp.clip(change, -reach, reach), change)
        weight = jnp.maximum(rate, 1 / (self.samples + 1))
        return Mean(jnp.where(good & (weight == 1), sample, self.value + weight * change), self.samples + good)

    def or_nan(self) -> Array:
        return jnp.where(self.samples > 0, self.value, jnp.nan)


class Gauges(NamedTuple):
    """The loss as measured so far.

    Attributes:
        noise: The standard deviation of one measurement, from repeats at the best point.
        spread: The size of half a pair's difference: slope, noise and roughness together.
        rise: How far a pair's mean lies above the iterate's loss. On a quadratic it is c² tr(H) / 2.
        probes: The mean of the pairs since the last check.
        here: The latest measurement at the iterate.
        best: The latest at the best point.
        lead: How far the iterate has lain below the best point, on average.
        level: The lower of those two, over the last few checks.
        fall: How far `level` has fallen since the start.
        recent_fall: And over the last few steps per parameter.
        left_start: Whether the iterate has ever become the best point.
    """

    noise: Mean
    spread: Mean
    rise: Mean
    probes: Mean
    here: Mean
    best: Mean
    lead: Mean
    level: Mean
    fall: Array
    recent_fall: Array
    left_start: Array

    @classmethod
    def empty(cls) -> "Gauges":
        new = Mean.empty
        return cls(new(), new(), new(), new(), new(), new(), new(), new(), _zero(), _zero(), jnp.zeros((), bool))

    def after_pair(self, mean: Array, half_difference: Array) -> "Gauges":
        spread = self.spread.add(_SD * jnp.abs(half_difference), 0.05, 3 * self.spread.value)
        return self._replace(spread=spread, probes=self.probes.add(mean))

    def after_check(self, here: Array, best: Array, plan: Plan) -> tuple["Gauges", Array]:
        """Take in a measurement at the iterate and one at the best point, and say whether the iterate won."""
        repeat = jnp.where(self.best.samples > 0, self.best.value, here)  # at the start the two points are one
        noise = self.noise.add(_SD * jnp.abs(best - repeat) / 2**0.5, 0.1, 3 * self.noise.value)
        best = self.best.add(best, 1.0).or_nan()  # the previous measurement stands in for one that failed

        latest = self.here.add(here, 1.0)
        usual = jnp.maximum(self.rise.value, jnp.maximum(self.spread.value, noise.value))
        above = self.probes.or_nan() - (self.here.or_nan() + latest.value) / 2
        rise = self.rise.add(above, self._agility(plan), 4 * usual)

        # The start is given up only on evidence: three standard errors at first, and any lead by the end.
        lead = self.lead.add(best - here, reach=6 * noise.value)
        proven = (lead.value * jnp.sqrt(lead.samples / 2) > 3 * plan.left * noise.value) | (
            best - here > 6 * noise.value
        )
        won = jnp.isfinite(here) & (jnp.where(self.left_start, here <= best, proven) | jnp.isnan(best))

        level = self.level.add(jnp.fmin(here, best), 0.3)
        fall = jnp.where(self.level.samples > 0, self.level.value - level.value, 0)
        gauges = self._replace(noise=noise, rise=rise, probes=Mean.empty(), here=latest, lead=lead, level=level)
        return gauges._replace(
            best=self.best.add(jnp.where(won, here, best), 1.0),
            fall=fall + self.fall,
            recent_fall=fall + self.recent_fall * (1 - ROUND / (3 * plan.parameters + 50)),
            left_start=self.left_start | (won & jnp.isfinite(best)),
        ), won

    def widening(self, plan: Plan) -> Array:
        """The factor on the probes' width that brings their rise to where it should be."""
        noise, rise, agility = self.noise.value, jnp.maximum(self.rise.value, 0), self._agility(plan)
        # On a quadratic, wider is always better, and near the optimum differences hold nothing but noise. Anything
        # more is slope, which is welcome early, or roughness and skew, which displace the optimum that we end at.
        welcome = 0.8 * 4**plan.left * noise / 2**0.5
        # The pull fades with time, so that a long run averages the evidence and does not narrow its probes by chance.
        wanted = rise * ratio(welcome, self.spread.value, 1.0) ** (2 / (1 + self.rise.samples / 24))
        # Above the level of the start the loss is unknown, and may be a plateau that would let the probes run away.
        wanted = jnp.minimum(wanted, self.fall)
        # While the loss is falling, narrow probes would only get caught on a kink or in a ripple.
        least = jnp.maximum(plan.least_rise * noise, plan.left**2 * self.recent_fall / 2)
        # A noisy run cannot afford many valleys, so it keeps wide probes for a while before it settles for one.
        least = jnp.maximum(least, plan.heat * jnp.minimum(self.fall, 100 * noise))
        return jnp.sqrt(jnp.clip(ratio(jnp.maximum(wanted, least), rise, jnp.inf), _SHARPEST_CUT**2, 1 + 3 * agility))

    def widened(self, factor: Array) -> "Gauges":
        """The gauges as they should read once the probes are `factor` times as wide."""
        spread, rise = self.spread.value, jnp.maximum(self.rise.value, 0)
        spread = jnp.clip(spread * factor, jnp.minimum(spread, self.noise.value / 2**0.5), spread)
        expected = Mean(spread, self.spread.samples), Mean(rise * factor**2, self.rise.samples)
        # Probes that were far too wide may have read anything, such as an exponential's 1e30.
        new_spread, new_rise = trees.select(factor <= _SHARPEST_CUT, (Mean.empty(), Mean.empty()), expected)
        return self._replace(spread=new_spread, rise=new_rise)

    def restarted(self) -> "Gauges":
        """The gauges once the iterate has gone back to the best point."""
        return self._replace(here=self.best, lead=Mean.empty())

    def height(self, plan: Plan) -> Array:
        """The rise to reckon a step with: never less than the noise or the slope could hide."""
        return jnp.maximum(self.rise.value, jnp.maximum(plan.least_rise * self.noise.value, self.spread.value))

    def signal_share(self) -> Array:
        """The share of a difference's variance that is not noise."""
        return 1 - ratio(self.noise.value, self.spread.value) ** 2 / 2

    def _agility(self, plan: Plan) -> Array:
        """The weight of one round: high at first, and low for a rise that takes many rounds to see in the noise."""
        visible = jnp.maximum(ratio(self.rise.value, self.noise.value, 1.0), plan.least_rise)
        return jnp.maximum(0.2 * jnp.minimum(visible, 1) ** 2, 8 / (8 + self.rise.samples))
