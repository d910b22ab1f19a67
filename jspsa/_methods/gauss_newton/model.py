"""All that the method knows of the simulator near one point: a linear model, its noise, and its curvature."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.batch import Batch
from jspsa._methods.gauss_newton.regression import SKETCH_ROWS, Level, Slope

_NOISE_MEMORY = 0.85
_CURVATURE_DRIFT = 0.25
_FALL = 1e4  # how far above its latest samples a running variance may stay


class Noise(NamedTuple):
    """A running variance. It follows a collapse at once, since rounding and truncation collapse with the probes."""

    value: Array
    samples: Array
    latest: Array

    def add(self, sample: Array, samples: Array, floor: Array) -> "Noise":
        total = _NOISE_MEMORY * self.samples + samples
        value = self.value + ratio(samples, total) * (sample - self.value)
        latest = jnp.where(samples > 0, sample, self.latest)
        return Noise(jnp.maximum(jnp.minimum(value, _FALL * (latest + self.latest)), floor), total, latest)


class Curvature(NamedTuple):
    """The squared error of a linear model at distance 1, and the standard error of that figure."""

    value: Array
    error: Array

    @property
    def upper(self) -> Array:
        """What it may well be. Curvature that the noise hides is taken to be there, so probes widen gradually."""
        return jnp.maximum(self.value, 0) + self.error

    def add(self, sample: Array, noise: Array, freedom: int) -> "Curvature":
        """Take in a squared length of which `noise` is expected to be noise."""
        error = (noise + jnp.maximum(jnp.maximum(self.value, 0), sample - 4 * noise)) * (2 / freedom) ** 0.5
        prior = jnp.hypot(self.error, _CURVATURE_DRIFT * self.upper)
        share = jnp.where(prior > 0, 1 / (1 + ratio(error, prior) ** 2), 1)
        new = Curvature(self.value + share * (sample - noise - self.value), error * share**0.5)
        return Curvature(*(jnp.where(jnp.isfinite(sample + noise), *pair) for pair in zip(new, self, strict=True)))


class Model(NamedTuple):
    """Residuals and lengths are as in `regression`.

    Attributes:
        noise: That of one measurement.
        felt_noise: The part of it that a change of the parameters could imitate.
        slope_noise: That which a pair's difference shows, which a shared key makes less.
        triangle: With it and `aim`, |aim + triangle @ step|² is the part of the misfit that a step can change.
    """

    slope: Slope
    level: Level
    noise: Noise
    felt_noise: Noise
    slope_noise: Noise
    curvature: Curvature
    triangle: Array
    aim: Array

    @classmethod
    def empty(cls, p: int, outputs: int, dtype: jnp.dtype) -> "Model":
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, dtype)

        slope = Slope(zeros(p, outputs), zeros(p, p), zeros(p), zeros())
        level = Level(zeros(outputs), zeros(p), zeros(), zeros(), zeros(SKETCH_ROWS, outputs))
        noises = (Noise(zeros(), zeros(), zeros()) for _ in range(3))
        return cls(slope, level, *noises, Curvature(zeros(), zeros()), zeros(p, p), zeros(p))  # type: ignore[call-arg, arg-type]

    @property
    def known(self) -> Array:
        return self.level.weight > 0

    @property
    def residuals(self) -> Array:
        return self.level.at_centre(self.slope.jacobian)

    @property
    def variance(self) -> Array:
        """That of `residuals`."""
        return ratio(self.noise.value, self.level.weight)

    def fall(self, step: Array) -> Array:
        """How much of the misfit a step should remove."""
        change = self.triangle @ step
        return -change @ (2 * self.aim + change)

    def moved(self, step: Array) -> "Model":
        slope = self.slope._replace(centroid=self.slope.centroid - step)
        return self._replace(slope=slope, level=self.level._replace(centroid=self.level.centroid - step))

    def in_units(self, factor: Array) -> "Model":
        """The same model, for units that are `factor` times as long."""
        jacobian, information, centroid, spread = self.slope
        slope = Slope(jacobian * factor[:, None], information / jnp.outer(factor, factor), centroid / factor, spread)
        level = self.level._replace(centroid=self.level.centroid / factor)
        return self._replace(slope=slope, level=level, triangle=self.triangle * factor[None])

    def add(self, batch: Batch, rounding: Array, paired: bool, count: Array) -> "Model":
        """Learn from a batch at the centre. No noise is taken to be less than `rounding`."""
        centres, means, differences = batch[:3]
        p, outputs = self.slope.jacobian.shape
        stale = jnp.maximum(self.slope_noise.value, rounding)
        aged = self.slope.aged(differences, stale, self.curvature.upper / jnp.maximum(self.felt_noise.value, rounding))
        slope = aged.add(differences)
        basis, _ = factors(slope.jacobian)

        left, freedom = centres.left_by(slope.jacobian), jnp.maximum(centres.good - 1, 0)
        scatter = jnp.minimum(centres.scatter(left), centres.scatter(centres.y))  # a wild slope explains nothing
        noise = self.noise.add(scatter, freedom, rounding)
        felt_noise = self.felt_noise.add(jnp.minimum(centres.scatter(left @ basis), scatter), freedom, rounding)
        slope_noise = noise
        if paired:
            missed, expected = self.slope.miss(differences)
            sample = jnp.where(self.known, jnp.minimum(ratio(missed, expected), noise.value), noise.value)
            slope_noise = self.slope_noise.add(sample, jnp.where(self.known, differences.good, 0.1), rounding)

        bulge = (means.mean(means.left_by(slope.jacobian)) - centres.mean(left)) @ basis
        chance = felt_noise.value * (1 / jnp.sum(means.weight) + 1 / centres.good)
        reach = means.mean(batch.reach)
        curvature = self.curvature.add(squares(bulge / reach), chance / reach / reach, min(p, outputs))

        bend = curvature.upper / felt_noise.value
        level, secant = self.level.add(batch, slope.jacobian, basis, felt_noise.value, bend, count)
        slope = slope.add(secant._replace(weight=secant.weight * slope_noise.value / noise.value))
        basis, triangle = factors(slope.jacobian)
        aim = level.at_centre(slope.jacobian) @ basis
        return Model(slope, level, noise, felt_noise, slope_noise, curvature, triangle, aim)


def factors(jacobian: Array) -> tuple[Array, Array]:
    """Its QR factors, with a square R even for fewer outputs than parameters. JᵀJ would lose half the digits."""
    basis, triangle = jnp.linalg.qr(jacobian.T)
    missing = len(jacobian) - len(triangle)
    return jnp.pad(basis, ((0, 0), (0, missing))), jnp.pad(triangle, ((0, missing), (0, 0)))
