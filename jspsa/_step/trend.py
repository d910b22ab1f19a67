"""Six running numbers that tell, at the end, whether a run made progress. They cost no measurement."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array

_LEAST_STEPS = 20  # before this the noise is too poorly known to judge by
_LOPSIDED = 0.6  # four levels in five on one side of their mean; even exponential noise puts under two in three
SIGNIFICANT = 2.5  # standard errors


class Trend(NamedTuple):
    """A summary of the levels so far. A step's level is the mean of its measurements.

    Attributes:
        first: The first level; NaN until there is one.
        last: The latest.
        early: The sum of (level - first) / step, which weighs the start of the run.
        total: The sum of (level - first).
        jitter: A recent mean of |level - previous level|, which measures the noise.
        lean: How many more levels were above the mean so far than below it.
    """

    first: Array
    last: Array
    early: Array
    total: Array
    jitter: Array
    lean: Array

    @classmethod
    def start(cls) -> "Trend":
        return cls(*(jnp.full((), value, jnp.result_type(float)) for value in (jnp.nan, jnp.nan, 0, 0, 0, 0)))

    def add(self, level: Array, nit: Array) -> "Trend":
        """Take in the level of step number `nit`, counted from 1. A NaN repeats the last."""
        level = jnp.where(jnp.isnan(level), self.last, level)
        known = ~jnp.isnan(self.first)
        excess, weight = jnp.where(known, level - self.first, 0), 1 / nit.astype(level.dtype)
        change = jnp.where(known, jnp.abs(level - self.last), 0)
        jitter = self.jitter + (change - self.jitter) * jnp.maximum(weight, 1 / 32)
        first = jnp.where(known, self.first, level)
        total = self.total + excess
        lean = self.lean + jnp.sign(excess - weight * total)
        return Trend(first, level, self.early + weight * excess, total, jitter, lean)

    def negated(self) -> "Trend":
        return Trend(-self.first, -self.last, -self.early, -self.total, self.jitter, -self.lean)

    def is_worse(self, maximize: bool) -> Array:
        return self.last < self.first if maximize else self.last > self.first

    @property
    def noise(self) -> Array:
        """The standard deviation of a Gaussian whose mean difference is `jitter`."""
        return self.jitter * (jnp.pi**0.5 / 2)

    def exploded(self, nit: Array, nfev: Array, final: Array) -> tuple[Array, Array]:
        """Whether the loss ends above its start beyond all doubt, and whether it grew a thousandfold."""
        rise = jnp.where(jnp.isnan(final), self.last, final) - self.first
        deviation = self.noise * jnp.sqrt(nfev.astype(rise.dtype) / nit.astype(rise.dtype))  # of one measurement
        return (nit >= _LEAST_STEPS) & (rise > 3 * SIGNIFICANT * deviation), rise > 1000 * jnp.abs(self.first)

    def fell_steadily(self, nit: Array) -> Array:
        """Wild values hide a fall from the means, but not from a count."""
        return (nit >= _LEAST_STEPS) & (self.lean < -_LOPSIDED * nit.astype(self.lean.dtype))

    def judge(self, nit: Array, final: Array, deviation: Array) -> tuple[Array, Array]:
        """Whether the loss clearly rose, and whether it did not clearly fall.

        `final` is the loss at the end, and `deviation` the noise of one measurement there, or NaN. Where it is
        known only the two ends can show a rise, so that probes which widen cannot pass for one.
        """
        n = jnp.maximum(nit, _LEAST_STEPS).astype(self.total.dtype)
        weights, squares = jnp.log(n + 0.5) + jnp.euler_gamma, jnp.pi**2 / 6 - 1 / (n + 0.5)  # Σ 1/k and Σ 1/k²
        fall, error = self.early / weights - self.total / n, self.noise * jnp.sqrt(squares / weights**2 - 1 / n)
        judged = (nit >= _LEAST_STEPS) & ~jnp.isnan(self.first)
        rose = (fall < -SIGNIFICANT * error) & (jnp.where(jnp.isnan(final), self.last, final) > self.first)
        fell = (fall > SIGNIFICANT * error) | (self.first - final > 2 * SIGNIFICANT * self.noise)
        fell |= self.fell_steadily(nit)
        margin = SIGNIFICANT * deviation / 2**0.5  # a level is the mean of a pair, as a rule
        rose = jnp.where(jnp.isnan(deviation), rose, final - self.first > margin)
        return judged & rose, judged & ~fell & ~(self.first - final > margin)
