"""What `auto` learns about the loss from its own measurements.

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
        curvature: Half the second difference, (y₊ + y₋) / 2 - y(x). On a quadratic it is c² tr(H) / 2.
        probes: The mean of that over the pairs since the last check, against `here`.
        here: The loss at the iterate, at the last check.
        fall: How far the iterate has lain below the start of late.
        scatter: The size of those leads, which stands for their noise under `paired`.
        recent_fall: How far the iterate has lain below the parameters, which trail it.
        evidence: Of the whole run, for a fall.
    """

    noise: Mean
    spread: Mean
    curvature: Mean
    probes: Mean
    here: Mean
    fall: Mean
    scatter: Mean
    recent_fall: Mean
    evidence: Evidence

    @classmethod
    def empty(cls) -> "Gauges":
        return cls._make([*(Mean.empty() for _ in range(8)), Evidence(real(0), real(0))])

    @property
    def signal(self) -> Array:
        """From 0 where the differences are pure noise, to 1 where they hold none. Cubed, so that chance adds little."""
        return jnp.maximum(1 - ratio(self.noise.value, self.spread.value) ** 2 / 2, 0) ** 3

    def after_checks(self, here: Array, leads: Array, against: "Against", plan: Plan) -> "Gauges":
        """Take in the loss at the iterate, and how far above it each check's reference lay."""
        repeats, over_start, over_params = (jnp.where(which, leads, jnp.nan) for which in against)
        noise = self.noise.add(_SD / 2**0.5 * jnp.abs(repeats), 0.1, 3 * self.noise.value)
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

    def after_pairs(self, slopes: Array, curvatures: Array) -> "Gauges":
        spread = self.spread.add(_SD * jnp.abs(slopes), 0.08, 3 * self.spread.value)
        return self._replace(spread=spread, probes=self.probes.add(curvatures, 0.0))

    def after_round(self, plan: Plan) -> "Gauges":
        """Take in the round's curvature."""
        usual = jnp.maximum(self.curvature.value, jnp.maximum(self.spread.value, self.noise.value))
        curvature = self.probes.or_nan()
        return self._replace(
            curvature=self.curvature.add(curvature, materialize(self.agility(plan)), 4 * usual), probes=Mean.empty()
        )

    def widened(self, factor: Array) -> "Gauges":
        """The gauges as they should read once the probes are `factor` times as wide."""
        spread, curvature = self.spread.value, jnp.maximum(self.curvature.value, 0)
        spread = jnp.clip(spread * factor, jnp.minimum(spread, self.noise.value / 2**0.5), spread)
        expected = Mean(spread, self.spread.samples), Mean(curvature * factor**2, self.curvature.samples)
        # Probes that were far too wide may have read anything, such as an exponential's 1e30.
        new_spread, new_curvature = trees.select(factor <= SHARPEST_CUT, (Mean.empty(), Mean.empty()), expected)
        return self._replace(spread=new_spread, curvature=new_curvature)

    def restarted(self, back: Array, has_left: Array) -> "Gauges":
        """The gauges, less what they held of an iterate that goes `back`."""
        forgotten = self._replace(
            recent_fall=self.recent_fall._replace(value=real(0)), here=self.here._replace(samples=real(0))
        )
        unproven = forgotten._replace(fall=Mean.empty(), evidence=Evidence(real(0), real(0)))
        return trees.select(back, trees.select(has_left, forgotten, unproven), self)

    def agility(self, plan: Plan) -> Array:
        """The weight of one step's curvature: high at first, and low if it takes many rounds to see in the noise."""
        if plan.batch.paired:
            return real(min(0.25 * plan.batch.pairs, 1))
        visible = jnp.maximum(ratio(self.curvature.value, self.noise.value, 1.0), plan.least_curvature)
        rate = jnp.maximum(0.6 * jnp.minimum(visible, 1) ** 2, 35 / (35 + self.curvature.samples * plan.batch.checks))
        return 1 - (1 - rate) ** plan.batch.checks


class Against(NamedTuple):
    """Which point each check compares the iterate with."""

    itself: Array
    start: Array
    params: Array
