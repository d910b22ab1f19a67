"""The loss along one line: a parabola through three points, and a trial of steps that go beyond them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jspsa._core import magnitudes, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Scalar, Tree
from jspsa._core.vectors import ratio, room, spread
from jspsa._core.xla import materialize
from jspsa._measuring.objective import Objective

TRIALS = 3
NOISE_MEMORY = 18  # degrees of freedom: three steps' worth


class Noise(NamedTuple):
    """An estimate of the variance of one measurement, and its degrees of freedom."""

    variance: Array  # as `magnitudes.store_square` leaves it
    degrees: Array

    def pool(self, new: "Noise") -> "Noise":
        unit = magnitudes.unit([magnitudes.root(self.variance), magnitudes.root(new.variance)])
        old, fresh = (magnitudes.load_square(noise.variance, unit) for noise in (self, new))
        # Noise often falls with the loss, so an old estimate that is far above the new one is out of date.
        old = jnp.where(new.degrees > 0, jnp.minimum(old, 16 * fresh), old)
        degrees = self.degrees + new.degrees
        variance = magnitudes.store_square(old + ratio(new.degrees, degrees) * (fresh - old), unit)
        return Noise(variance, jnp.minimum(degrees, NOISE_MEMORY))


class Parabola(NamedTuple):
    """A fit at the start of a line. The standard errors are for unit noise. All is zero if nothing was measured."""

    slope: Array
    curvature: Array
    slope_error: Array
    curvature_error: Array
    noise: Noise
    rounding: Array  # the least difference that the measurements can show


@dataclasses.dataclass(frozen=True)
class Line:
    """The points `start + t * heading`, which are probed from t = -behind to t = ahead."""

    objective: Objective
    like: Tree
    start: Array
    heading: Array
    behind: Array
    ahead: Array
    paired: bool
    batch_size: int | None

    @classmethod
    def through(
        cls, objective: Objective, params: Tree, direction: Array, c: Scalar, paired: bool, batch_size: int | None
    ) -> "Line":
        """The line along `direction`, probed as far out as the gradient is, and inside the bounds."""
        x, heading = trees.ravel(params), _unit(direction)
        reach = jnp.asarray(c * math.sqrt(x.size), x.dtype)
        if objective.space.integer is not None:
            reach = jnp.maximum(reach, trees.norm(heading * _whole_units(objective, params)))
        if objective.box is None:
            return cls(objective, params, x, heading, reach, reach, paired, batch_size)
        below, above = room(objective.box, params)
        # Turn along a bound that is very near, or it would leave no room to measure.
        heading = _unit(jnp.clip(reach / 4 * heading, -below, above))

        def extent(way: Array) -> Array:
            each = jnp.where(way == 0, jnp.inf, ratio(jnp.where(way > 0, above, below), jnp.abs(way)))
            return jnp.minimum(reach, jnp.min(each))

        return cls(objective, params, x, heading, extent(-heading), extent(heading), paired, batch_size)

    def fit(self, seed: Seed, repeats: int, when: Array | None = None) -> Parabola:
        """Measure both ends and the middle, `repeats` times. A repeat with a failure is left out."""
        middle, half = (self.ahead - self.behind) / 2, (self.ahead + self.behind) / 2
        values = self._measure(lambda j: middle + (j - 1) * half, 3, repeats, seed.fold("fit"), when)
        back, centre, front = values.T
        good = jnp.isfinite(back + centre + front)
        change, bend, level = (
            jnp.where(good, contrast, 0).astype(half.dtype)
            for contrast in (front - back, (front - centre) + (back - centre), jnp.abs(centre))
        )
        n = jnp.sum(good, dtype=half.dtype)
        mean_change, mean_bend = ratio(jnp.sum(change), n), ratio(jnp.sum(bend), n)
        # Differences within a repeat leave out the noise that pairing cancels.
        unit = magnitudes.unit((change, bend))
        squares = jnp.sum(
            jnp.where(good, ((change - mean_change) / unit) ** 2 / 2 + ((bend - mean_bend) / unit) ** 2 / 6, 0)
        )
        degrees = jnp.maximum(2 * n - 2, 0)
        curvature, curvature_variance = ratio(mean_bend, half**2), ratio(6, n * half**4)
        return Parabola(
            slope=ratio(mean_change, 2 * half) - curvature * middle,
            curvature=curvature,
            slope_error=jnp.sqrt(ratio(1, 2 * n * half**2) + curvature_variance * middle**2),
            curvature_error=jnp.sqrt(curvature_variance),
            noise=Noise(magnitudes.store_square(ratio(squares, degrees), unit), degrees),
            rounding=float(jnp.finfo(values.dtype).eps) * ratio(jnp.sum(level), n),
        )

    def confirm(self, length: Array, slope: Array, deviation: Array, seed: Seed) -> Array:
        """`length` if the probes cover it. If not, the longest of a few trials up to it where the loss does fall."""
        beyond = length > self.ahead
        # Trials are evenly spaced in the logarithm. `**` would say so too, but a CPU does not vectorize it.
        spacing = materialize(jnp.log(jnp.where(beyond, ratio(self.ahead, length), 1)) / TRIALS)

        def trial(j: Any) -> Array:
            shorter = length * jnp.exp((TRIALS - j) * spacing)
            return jnp.where(j == 0, 0, jnp.where(j == TRIALS, length, shorter))

        values = self._measure(trial, TRIALS + 1, 1, seed.fold("trial"), beyond)[0]
        lengths = jax.vmap(trial)(jnp.arange(1, TRIALS + 1, dtype=length.dtype))
        # Armijo's test, with two standard errors of grace. A parabola's minimum falls by half of slope times length.
        falls = values[1:] - values[0] <= slope * jax.vmap(self._advance)(lengths) / 4 + math.sqrt(8) * deviation
        return jnp.where(beyond, jnp.max(jnp.where(falls, lengths, self.ahead)), length)

    def _advance(self, length: Array) -> Array:
        """How far along the line a step gets, once the bounds have cut it."""
        if self.objective.box is None:
            return length
        below, above = room(self.objective.box, self.like)
        return trees.dot(jnp.clip(length * self.heading, -below, above), self.heading)

    def _measure(
        self, at: Callable[[Array], Array], points: int, repeats: int, seed: Seed, when: Array | None
    ) -> Array:
        def point(i: Array) -> Tree:
            x = self.start + at((i % points).astype(self.start.dtype)) * self.heading
            if self.objective.space.integer is not None:
                # After one random shift for each repeat, the rounded points lie on the line on average.
                shift = seed.fold("shift").draw(jax.random.uniform, x, i // points) - 0.5
                x += shift * _whole_units(self.objective, self.like)
            return trees.unravel(x, self.like)

        shared = points if self.paired else 1
        values = self.objective.measure(
            point, points * repeats, seed, shared=shared, when=when, batch_size=self.batch_size
        )
        return values.reshape(repeats, points)


def _whole_units(objective: Objective, params: Tree) -> Array:
    """The distance between whole numbers in the method's units, and zero for a real parameter."""
    return jnp.where(spread(objective.space.integer, params) > 0, trees.ravel(objective.space.unit(params)), 0)


def _unit(vector: Array) -> Array:
    vector = magnitudes.reduced(vector)
    return materialize(vector * ratio(1, trees.norm(vector)))
