"""All that the method knows of the simulator near one point: a linear model, its noise, and its curvature."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.batch import Readings, Sampled
from jspsa._methods.gauss_newton.regression import SCATTER_ROWS, Level, Scatter, Slope, refitted

_CURVATURE_MEMORY = 0.6
_WARINESS = 1.5  # of a gap between the two levels, which noise may have hidden in part
_LEAST_CURVATURE = 0.01  # of the squared slope, since narrow probes miss a kink nearby


class Roughness(NamedTuple):
    """Sums of squares over the outputs.

    Attributes:
        noise: The variance of one measurement.
        felt_noise: The part of it that a change of the parameters could imitate.
        slope_noise: The part that a pair's difference shows, which a shared key makes less.
        curvature: The error of a linear model at distance 1.
        curvature_weight: How many pairs that rests on.
        truncation: What the third derivative added to the latest differences.
    """

    noise: Array
    felt_noise: Array
    slope_noise: Array
    curvature: Array
    curvature_weight: Array
    truncation: Array


class LinearModel(NamedTuple):
    """Residuals and lengths are as in `regression`.

    Attributes:
        centres: The level from measurements at the centre.
        means: That from the pairs of probes, which curvature biases.
        share: How much of the level is taken from `means`.
        triangle: With it and `aim`, |aim + triangle @ step|² is the part of the misfit that a step can change.
    """

    slope: Slope
    centres: Level
    means: Level
    share: Array
    scatter: Scatter
    roughness: Roughness
    triangle: Array
    aim: Array

    @classmethod
    def empty(cls, p: int, outputs: int, dtype: Any) -> "LinearModel":
        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, dtype)

        def level() -> Level:
            return Level(zeros(outputs), zeros(p), zeros(), zeros())

        slope = Slope(zeros(p, outputs), zeros(p, p), zeros(p, p), zeros(), zeros(p), zeros())
        scatter = Scatter(zeros(SCATTER_ROWS, outputs), zeros(SCATTER_ROWS), jnp.zeros((), jnp.int32))
        roughness = Roughness._make(zeros() for _ in Roughness._fields)
        return cls(slope, level(), level(), zeros(), scatter, roughness, zeros(p, p), zeros(p))

    @property
    def known(self) -> Array:
        return (self.slope.weight > 0) & jnp.any(self.scatter.weights > 0)

    @property
    def residuals(self) -> Array:
        """Those of the simulator's mean at the centre."""
        jacobian = self.slope.jacobian
        return (1 - self.share) * self.centres.at_centre(jacobian) + self.share * self.means.at_centre(jacobian)

    @property
    def uncertainty(self) -> Array:
        """The variance of `residuals`, over that of one measurement."""
        return ratio(1 - self.share, self.centres.weight)

    @property
    def unexplained(self) -> Array:
        """The misfit that no step can remove."""
        simulated = (self.roughness.noise - self.roughness.felt_noise) * self.uncertainty
        return jnp.maximum(squares(self.residuals) - squares(self.aim) - simulated, 0)

    def misfit(self) -> tuple[Array, Array]:
        """That of the simulator's mean at the centre, and its standard error."""
        total, (noise, felt) = squares(self.residuals), self.roughness[:2]
        return total - noise * self.uncertainty, self.error_of(total, felt * self.uncertainty)

    def error_of(self, total: Array, variance: Array) -> Array:
        """That of a sum of squares, if `variance` lies along the few directions in which the parameters move it."""
        return jnp.sqrt(variance / min(self.slope.jacobian.shape)) * jnp.sqrt(4 * total + 2 * variance)

    def fall(self, step: Array) -> Array:
        """How much of the misfit a step should remove."""
        change = self.triangle @ step
        return -change @ (2 * self.aim + change)

    def moved(self, step: Array) -> "LinearModel":
        parts: dict[str, Any] = {"slope": self.slope, "centres": self.centres, "means": self.means}
        return self._replace(**{name: part._replace(centroid=part.centroid - step) for name, part in parts.items()})

    def in_units(self, factor: Array) -> "LinearModel":
        """The same model, for units that are `factor` times as long."""
        centres, means = (level._replace(centroid=level.centroid / factor) for level in (self.centres, self.means))
        slope, triangle = self.slope.in_units(factor), self.triangle * factor[None]
        return self._replace(slope=slope, centres=centres, means=means, triangle=triangle)

    def add(self, batch: Readings, rounding: Array, paired: bool) -> "LinearModel":
        """Learn from a batch at the centre. No noise is taken to be less than `rounding`."""
        old, local = self.roughness, refitted(self.slope.jacobian, batch.differences)
        # Probes that were far too wide have spoilt the centres too, through the jitter.
        sound = jnp.minimum(ratio(10 * old.noise, old.truncation, 1), 1)
        kept = self.centres.kept(self.slope, old.noise, ratio(old.curvature, old.felt_noise))
        scatter = self.scatter.add(batch.centres, local, sound * kept**0.25)  # noise changes less than the level
        noise = jnp.maximum(jnp.sum(scatter.root**2), rounding)
        slope_noise = jnp.clip(self._paired_noise(batch.differences, noise), rounding, noise) if paired else noise

        sample, pairs = _curvature(batch, local, slope_noise, paired)
        weight = _CURVATURE_MEMORY * old.curvature_weight + pairs
        curvature = jnp.maximum(old.curvature + ratio(pairs, weight) * (sample - old.curvature), 0)
        drift = jnp.maximum(curvature, _LEAST_CURVATURE * jnp.sum(self.slope.jacobian**2))
        steepness = ratio(batch.differences.mean(squares(batch.differences.y)), batch.differences.mean(batch.reach))
        errors = truncation(sample, batch.reach, steepness * batch.reach + noise / 2)
        slope = self.slope.add(batch.differences, slope_noise + errors, drift)

        basis, triangle = _factors(slope.jacobian)
        felt = jnp.maximum(jnp.sum((scatter.root @ basis) ** 2), rounding)
        centres, means = (
            level.add(rows, sound * level.kept(self.slope, noise, drift / felt))
            for level, rows in ((self.centres, batch.centres), (self.means, batch.means))
        )
        gap = (means.at_centre(slope.jacobian) - centres.at_centre(slope.jacobian)) @ basis
        share = _share_of_means(centres.weight, means.weight, _WARINESS * squares(gap) / felt)
        least = jnp.min(jnp.where(batch.means.weight > 0, errors, jnp.max(errors)))  # whole numbers need wider pairs
        roughness = Roughness(noise, felt, slope_noise, curvature, weight, least)
        new = LinearModel(slope, centres, means, share, scatter, roughness, triangle, self.aim)
        return new._replace(aim=new.residuals @ basis)

    def _paired_noise(self, rows: Sampled, noise: Array) -> Array:
        """The noise that a shared key leaves in differences, from how far the slope misses them."""
        before, slope = self.roughness.slope_noise, self.slope
        missed = rows.mean(2 * squares(rows.less(slope.jacobian)))
        expected = before + rows.mean(2 * jnp.sum(rows.x @ slope.variance * rows.x, axis=1))
        sample = jnp.where(rows.total > 0, before * ratio(missed, expected), before)
        return jnp.where(self.known, (before + sample) / 2, noise)


def truncation(curvature: Array, reach: Array, change: Array) -> Array:
    """The squared error of a central difference, if each term of the Taylor series is the same share of the last.

    `change` is the square of the first term.
    """
    second = jnp.maximum(curvature, 0) * reach**2
    return second * ratio(second, change)


def _curvature(batch: Readings, jacobian: Array, noise: Array, paired: bool) -> tuple[Array, Array]:
    """From how far the pairs' means lie off the centre. Also how many pairs there were."""
    centres, means = batch.centres, batch.means
    used = jnp.sign(means.weight)
    if paired:  # only the first of each share a key
        centres, used = Sampled(*(part[:1] for part in centres)), used.at[1:].set(0) * centres.weight[0]
    gaps = squares(means.less(jacobian) - centres.at_centre(jacobian)[None])
    lopsided = ratio(squares(means.x), squares(batch.differences.x))  # at a bound, the slope's noise is in the gap too
    chance = noise * (1 / 2 + lopsided + ratio(1, centres.total))
    return ratio(used @ (gaps - chance), used @ batch.reach**2), jnp.sum(used)


def _share_of_means(centres: Array, means: Array, gap: Array) -> Array:
    """James and Stein's rule, from the levels' weights: all that the means are worth while noise explains the `gap`."""
    return ratio(means, jnp.maximum(centres + means, gap * centres * means))


def _factors(jacobian: Array) -> tuple[Array, Array]:
    """Its QR factors, with a square R even for fewer outputs than parameters. JᵀJ would lose half the digits."""
    basis, triangle = jnp.linalg.qr(jacobian.T)
    missing = len(jacobian) - len(triangle)
    return jnp.pad(basis, ((0, 0), (0, missing))), jnp.pad(triangle, ((0, missing), (0, 0)))
