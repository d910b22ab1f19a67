"""What `auto` learns about the loss from its own measurements.

All is in the loss's units, and only ratios are used. So the loss's scale and offset do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.types import Array, Scalar
from jspsa._core.vectors import ratio
from jspsa._methods.auto.plan import Plan, real

OUTLIER = 4.0  # standard deviations, beyond which a value is clipped
_SD = (jnp.pi / 2) ** 0.5  # a Gaussian's standard deviation over its mean absolute value
_SLOW, _FAST = 0.02, 0.33  # the least weight of a sample of the noise, and of the fall, which moves with the iterate
_FOLLOW = 0.08  # a further weight for slopes that stand out of the noise
_RECENT = 0.2  # the share of a recent fall that is forgotten at each check


class Readings(NamedTuple):
    """What a step's comparisons show. The vectors have NaN for each that is of another kind, or failed.

    Attributes:
        slopes: (y₊ - y₋) / 2.
        curvatures: (y₊ + y₋) / 2 - y(x). On a quadratic it is ΔᵀHΔ / 2.
        repeats: Half the difference of two measurements at the iterate.
        leads: How far the start lies above the iterate.
        level: y(x), as last measured.
        misses: The number of pairs, if a side failed in each; otherwise NaN.
        has_failed: Whether the iterate itself failed.
    """

    slopes: Array
    curvatures: Array
    repeats: Array
    leads: Array
    level: Array
    misses: Array
    has_failed: Array


class Running(NamedTuple):
    """A running mean that skips NaN. Until `rate` takes over, a sample's weight grows in proportion to its number."""

    value: Array
    samples: Array

    @classmethod
    def empty(cls) -> "Running":
        return cls(real(0), real(0))

    def add(self, samples: Array, rate: Scalar, usual: Array | None = None) -> "Running":
        """After the first few, the pull of samples is capped by their `usual` size."""
        mean, new = finite_mean(samples)
        change = mean - self.value
        if usual is not None:
            change = jnp.where((self.samples > 2) & (usual > 0), clipped(change, usual), change)
        weight = new * jnp.maximum(rate, 2 / (self.samples + 2))
        return Running(jnp.where(weight >= 1, mean, self.value + weight * change), self.samples + new)


class Estimates(NamedTuple):
    """The loss as measured so far.

    Attributes:
        noise: The standard deviation of a slope, from repeats. Under `paired`, of what a key does not set.
        spread: The size of a slope: signal, noise and roughness together.
        curvature: The usual one.
        fall: How far the iterate lies below the start.
        scatter: Of the leads about that.
        recent_fall: The part of it that is new.
        evidence: For a fall: a sum of the leads in units of their error, in which later ones count for more.
        variance: Of that sum.
    """

    noise: Running
    spread: Running
    curvature: Running
    fall: Running
    scatter: Running
    recent_fall: Array
    evidence: Array
    variance: Array

    @classmethod
    def empty(cls) -> "Estimates":
        new = Running.empty
        return cls(new(), new(), new(), new(), new(), real(0), real(0), real(0))

    @property
    def signal(self) -> Array:
        """The share of the slopes' variance that is not noise, to a power, so that chance adds little."""
        return jnp.maximum(1 - ratio(self.noise.value, self.spread.value) ** 2, 0) ** 4

    @property
    def score(self) -> Array:
        """The evidence, in standard errors."""
        return ratio(self.evidence, jnp.sqrt(self.variance))

    def lead_error(self, plan: Plan) -> Array:
        """One key hides the noise of a repeat, but not the way in which a lead varies from key to key."""
        return self.scatter.value if plan.batch.paired else 2 * self.noise.value

    def after(self, readings: Readings, plan: Plan) -> "Estimates":
        noise, spread, curvature, fall, scatter = self.noise, self.spread, self.curvature, self.fall, self.scatter
        spread = spread.add(_SD * jnp.abs(readings.slopes), _SLOW + _FOLLOW * self.signal, spread.value)
        usual = 2 * jnp.maximum(curvature.value, spread.value)
        new = self._replace(
            noise=noise.add(_SD * jnp.abs(readings.repeats), _SLOW, noise.value),
            spread=spread,
            curvature=curvature.add(readings.curvatures, 0.5 / plan.batch.curvatures, usual),
            fall=fall.add(readings.leads, _FAST),
            scatter=scatter.add(_SD * jnp.abs(readings.leads - fall.value), _SLOW) if plan.batch.paired else scatter,
        )
        error, weight = new.lead_error(plan), 1 + real(plan.first // plan.batch.round)
        scores = jnp.where(error > 0, clipped(readings.leads / error, 1), OUTLIER * jnp.sign(readings.leads))
        score, leads = finite_mean(scores)
        return new._replace(
            recent_fall=(self.recent_fall + (new.fall.value - fall.value)) * jnp.maximum(1 - _RECENT * leads, 0.5),
            evidence=self.evidence + weight * leads * score,
            variance=self.variance + weight**2 * leads,
        )

    def widened(self, factor: Array, is_cut: Array) -> "Estimates":
        """As they should read once the probes are `factor` times as wide. Those that are cut may have read anything."""
        spread, curvature = self.spread.value, self.curvature.value
        spread = jnp.clip(spread * factor, jnp.minimum(spread, self.noise.value), spread)
        expected = self.spread._replace(value=spread), self.curvature._replace(value=curvature * factor**2)
        new_spread, new_curvature = trees.select(is_cut, (Running.empty(), Running.empty()), expected)
        return self._replace(spread=new_spread, curvature=new_curvature)

    def restarted(self) -> "Estimates":
        """Less what they held of an iterate that is given up."""
        evidence, variance = (jnp.where(self.evidence > 0, total, 0) for total in (self.evidence, self.variance))
        return self._replace(fall=Running.empty(), recent_fall=real(0), evidence=evidence, variance=variance)


def clipped(values: Array, usual: Scalar) -> Array:
    return jnp.clip(values, -OUTLIER * usual, OUTLIER * usual)


def finite_mean(samples: Array) -> tuple[Array, Array]:
    """The mean of those that are finite, or else zero, and their number."""
    good = jnp.isfinite(samples)
    total, number = jnp.sum(jnp.where(good, samples, 0)), jnp.sum(real(good))
    return total if len(samples) == 1 else total / jnp.maximum(number, 1), number
