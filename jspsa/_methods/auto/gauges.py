"""What `auto` learns about the loss from its own measurements, and the steps and probes that this calls for.

Every gauge is in the loss's units, and only their ratios are used. So the loss's scale and offset do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Scalar
from jspsa._core.vectors import ratio
from jspsa._core.xla import materialize
from jspsa._methods.auto.plan import Plan, real

SHARPEST_CUT = 0.25  # of the width, at one check
_SD = 1.25  # a Gaussian's standard deviation over its mean absolute value


class Mean(NamedTuple):
    """A running mean that skips NaN."""

    value: Array
    samples: Array

    @classmethod
    def empty(cls) -> "Mean":
        return cls(real(0), real(0))

    def or_nan(self) -> Array:
        return jnp.where(self.samples > 0, self.value, jnp.nan)

    def add(self, samples: Array, rate: Scalar, reach: Array | None = None) -> "Mean":
        """Give each of `samples` a weight of at least `rate`. After the first few, `reach` caps an outlier's pull."""
        mean, new = finite_mean(samples)
        change = mean - self.value
        if reach is not None:
            change = jnp.where((self.samples >= 3) & (reach > 0), jnp.clip(change, -reach, reach), change)
        weight = jnp.minimum(new * jnp.maximum(rate, 1 / jnp.maximum(self.samples + new, 1)), 1)
        return Mean(materialize(jnp.where(weight == 1, mean, self.value + weight * change)), self.samples + new)


def finite_mean(samples: Array) -> tuple[Array, Array]:
    """The mean of those that are finite, or else zero, and their number."""
    good = jnp.isfinite(samples)
    number = jnp.sum(good, dtype=samples.dtype)
    return jnp.sum(jnp.where(good, samples, 0)) / jnp.maximum(number, 1), number


class Evidence(NamedTuple):
    """Whether the iterate lies below the start: a sum of leads in units of their noise, and the sum's variance."""

    total: Array
    variance: Array

    def add(self, leads: Array, noise: Array, weight: Array) -> "Evidence":
        mean, number = finite_mean(jnp.where(noise > 0, jnp.clip(leads / noise, -4, 4), 4 * jnp.sign(leads)))
        return Evidence(materialize(self.total + weight * number * mean), self.variance + weight**2 * number)

    @property
    def score(self) -> Array:
        """In standard errors."""
        return ratio(self.total, jnp.sqrt(self.variance))


class Gauges(NamedTuple):
    """The loss as measured so far.

    Attributes:
        noise: The standard deviation of one measurement, from repeats. Under `paired`, what a key does not set.
        spread: The size of half a pair's difference: slope, noise and roughness together.
        rise: How far a pair's mean lies above the iterate's loss. On a quadratic it is c² tr(H) / 2.
        probes: The mean of that over the pairs since the last check, against `here`.
        here: The loss at the iterate, at the last check.
        fall: How far the iterate has lain below the start of late.
        scatter: The size of those leads, which stands for their noise under `paired`.
        recent_fall: How far the iterate has lain below the parameters, which trail it.
        evidence: Of the whole run, for a fall.
    """

    noise: Mean
    spread: Mean
    rise: Mean
    probes: Mean
    here: Mean
    fall: Mean
    scatter: Mean
    recent_fall: Mean
    evidence: Evidence

    @classmethod
    def empty(cls) -> "Gauges":
        return cls(*(Mean.empty() for _ in range(8)), Evidence(real(0), real(0)))  # type: ignore[call-arg]

    def after_checks(self, here: Array, leads: Array, against: "Against", plan: Plan) -> "Gauges":
        """Take in the loss at the iterate, and how far above it each check's reference lay."""
        repeats, over_start, over_params = (jnp.where(which, leads, jnp.nan) for which in against)
        noise = self.noise.add(_SD / 2**0.5 * jnp.abs(repeats), 0.07, 3 * self.noise.value)
        scatter = self.scatter.add(_SD * jnp.abs(over_start), 0.2) if plan.batch.paired else self.scatter
        error = scatter.value if plan.batch.paired else 2**0.5 * noise.value
        latest = self.here.add(jnp.where(jnp.isnan(repeats), here, here + repeats / 2), 1.0)
        # Pairs since the last check were measured against that one, while the iterate went on falling.
        probes = self.probes._replace(value=self.probes.value - (latest.value - self.here.value) / 2)
        return self._replace(
            noise=noise,
            probes=probes if plan.batch.every > 1 else self.probes,
            here=latest,
            fall=self.fall.add(over_start, 0.3),
            scatter=scatter,
            recent_fall=self.recent_fall.add(over_params, 0.3),
            evidence=self.evidence.add(over_start, error, real(plan.checks)),  # later leads count for more
        )

    def after_pairs(self, slopes: Array, rises: Array) -> "Gauges":
        spread = self.spread.add(_SD * jnp.abs(slopes), 0.08, 3 * self.spread.value)
        return self._replace(spread=spread, probes=self.probes.add(rises, 0.0))

    def after_round(self, plan: Plan) -> "Gauges":
        """Take in the round's rise."""
        usual = jnp.maximum(self.rise.value, jnp.maximum(self.spread.value, self.noise.value))
        rise = self.probes.or_nan()
        return self._replace(rise=self.rise.add(rise, materialize(self._agility(plan)), 4 * usual), probes=Mean.empty())

    def height(self, plan: Plan) -> Array:
        """The rise to reckon a step with: never less than the noise or the slope could hide."""
        hidden = jnp.maximum(
            2.25 * plan.least_rise * self.noise.value, (1 if plan.batch.paired else 2) * self.spread.value
        )
        return jnp.maximum(self.rise.value, hidden)

    def gain(self, plan: Plan) -> Array:
        """The share of Newton's step to take along each direction."""
        overlap = (plan.batch.pairs - 1) / plan.parameters  # steps along directions that overlap add up
        if plan.batch.paired:
            return min(1.2, 1.4 / (1 + 1.5 * overlap)) * plan.taper
        per_spread, height = ratio(1, self.spread.value), self.height(plan)
        signal = jnp.maximum(1 - (self.noise.value * per_spread) ** 2 / 2, 0)
        # Noise hides weak slopes, so the iterate keeps moving as fast as it can without straying beyond its probes.
        roaming = (height * per_spread) * (jnp.maximum(height, self.fall.value) * per_spread) / plan.parameters
        gain = jnp.maximum(1.6 * signal**3, jnp.minimum(0.375 * roaming, 0.9))
        return jnp.minimum(gain, 2.4 / (1 + 6 * overlap)) * plan.taper

    def judge(self, lead: Array, plan: Plan) -> tuple[Array, Array]:
        """Whether an iterate with this lead is clearly ahead, and whether it is clearly behind."""
        if plan.batch.paired:  # on one key a better point may well look worse
            return lead > 4 * self.spread.value, -lead > 20 * jnp.maximum(self.spread.value, self.rise.value)
        return lead > 6 * self.noise.value, -lead > 6 * self.noise.value + 1.5 * jnp.maximum(self.rise.value, 0)

    def widening(self, width: Array, lead: Array, plan: Plan) -> Array:
        """The factor on the probes' width that brings their rise to where it should be."""
        rise, spread = jnp.maximum(self.rise.value, 0), self.spread.value
        if plan.batch.paired:
            # Once noise cancels, probes need only be as wide as the way that is left to go, which the slope tells.
            most = 0.45 * plan.parameters**0.5
            wanted, growth = jnp.clip(rise, min(0.6, most) * spread, most * spread), 3.0
        else:
            wanted, growth = self._affordable(rise, plan), 1 + self._agility(plan)  # type: ignore[assignment]
        least = plan.least_rise * self.noise.value
        wanted = jnp.maximum(wanted, least)
        # On a plateau there is no slope either, and the probes look further.
        change = ratio(wanted, rise, jnp.where((wanted > 0) | (spread == 0), jnp.inf, 1))
        factor = jnp.sqrt(jnp.clip(change, SHARPEST_CUT**2, growth))
        if plan.batch.paired:
            # A rough loss shows no rise at any width. So beyond a falling allowance, width is earned by progress.
            earned = (lead > 1.5 * spread) | (spread == 0) | (rise < least)
            allowed = jnp.where(earned, jnp.inf, jnp.maximum(jnp.exp(1.8 * (plan.left - 1)) / width, 1))
            factor = jnp.where(factor > SHARPEST_CUT, jnp.minimum(factor**0.7, allowed), factor)
        else:
            # Probes that span a landscape's hills show no rise either, but differences far above the noise.
            allowed = ratio(jnp.maximum(self.fall.value / 3, 1.4 * self.noise.value), spread, jnp.inf)
            factor = jnp.minimum(factor, jnp.maximum(allowed, 1))
        return jnp.where(self.rise.samples > 0, factor, 1)

    def _affordable(self, rise: Array, plan: Plan) -> Array:
        # On a quadratic, wider is always better, and near the optimum differences hold nothing but noise. Anything
        # more is slope, which is welcome early, or roughness and skew, which displace the optimum that we end at.
        welcome = (0.63 + 1.6 * plan.left * jnp.sqrt(plan.left)) * self.noise.value
        # The pull fades with time, so that a long run averages the evidence and does not narrow its probes by chance.
        pull = 2.3 / (1 + self.rise.samples / 30)
        wanted = rise * jnp.exp(pull * jnp.log(ratio(welcome, self.spread.value, 1.0)))
        # While the loss is falling, narrow probes would only get caught on a kink or in a ripple.
        falling = 4 * (1 + plan.parameters / 30) * plan.left * self.recent_fall.value
        wanted = jnp.maximum(wanted, jnp.where(self.recent_fall.samples > 0, falling, jnp.inf))
        # Well above the iterate the loss may level off or come round again, so width is earned by the fall.
        return jnp.minimum(wanted, 0.8 * self.fall.value)

    def widened(self, factor: Array) -> "Gauges":
        """The gauges as they should read once the probes are `factor` times as wide."""
        spread, rise = self.spread.value, jnp.maximum(self.rise.value, 0)
        spread = jnp.clip(spread * factor, jnp.minimum(spread, self.noise.value / 2**0.5), spread)
        expected = Mean(spread, self.spread.samples), Mean(rise * factor**2, self.rise.samples)
        # Probes that were far too wide may have read anything, such as an exponential's 1e30.
        new_spread, new_rise = trees.select(factor <= SHARPEST_CUT, (Mean.empty(), Mean.empty()), expected)
        return self._replace(spread=new_spread, rise=new_rise)

    def restarted(self, back: Array, has_left: Array) -> "Gauges":
        """The gauges, less what they held of an iterate that goes `back`."""
        forgotten = self._replace(
            recent_fall=self.recent_fall._replace(value=real(0)), here=self.here._replace(samples=real(0))
        )
        unproven = forgotten._replace(fall=Mean.empty(), evidence=Evidence(real(0), real(0)))
        return trees.select(back, trees.select(has_left, forgotten, unproven), self)

    def _agility(self, plan: Plan) -> Array:
        """The weight of one step's rise: high at first, and low for one that takes many rounds to see in the noise."""
        if plan.batch.paired:
            return real(min(0.25 * plan.batch.pairs, 1))
        visible = jnp.maximum(ratio(self.rise.value, self.noise.value, 1.0), plan.least_rise)
        rate = jnp.maximum(0.6 * jnp.minimum(visible, 1) ** 2, 40 / (40 + self.rise.samples * plan.batch.checks))
        return 1 - (1 - rate) ** plan.batch.checks


class Against(NamedTuple):
    """Which point each check compares the iterate with."""

    itself: Array
    start: Array
    params: Array
