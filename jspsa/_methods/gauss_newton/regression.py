"""Running estimates of the residuals' slope, level and noise, which forget measurements as they go stale.

Lengths are in each parameter's unit, from the latest centre. A squared distance is a mean over the parameters, and a
variance is a sum over the outputs. `curvature` is the squared error of a linear model at distance 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jspsa._core.types import Array
from jspsa._core.vectors import ratio
from jspsa._methods.gauss_newton.batch import Sampled

SCATTER_ROWS = 48
_CARRY_COST = 4.0  # noise in the slope shortens every step, so an old level holds the answer back as well
_DRIFT = 0.05  # of what curvature allows, since a slope needs less precision than a level


def cholesky(information: Array) -> Array:
    """Its factor, with a little added for the directions that no probe has taken."""
    diagonal, eps = jnp.diag(information), jnp.finfo(information.dtype).eps
    ridge = jnp.where(diagonal > 0, eps**0.5 * diagonal, eps)
    return jnp.linalg.cholesky(information + jnp.diag(ridge), symmetrize_input=False)


def refitted(jacobian: Array, rows: Sampled) -> Array:
    """The slope that `rows` alone give. Directions that they do not take keep theirs."""
    weighted = rows.x.T * rows.weight[None]
    return jacobian + cho_solve((cholesky(weighted @ rows.x), True), weighted) @ rows.less(jacobian)


class Slope(NamedTuple):
    """The Jacobian, with a row for each parameter, by recursive least squares.

    Attributes:
        variance: The covariance of its rows, staleness included. `information` is the inverse.
        noise_share: How much of `variance` is noise.
        centroid: Where the probes behind it were made.
        weight: How many they were.
    """

    jacobian: Array
    information: Array
    variance: Array
    noise_share: Array
    centroid: Array
    weight: Array

    def add(self, rows: Sampled, noise: Array, curvature: Array) -> "Slope":
        """Take in half differences, each with its own `noise`, and forget by how far the centre has moved."""
        p, weighted = len(self.centroid), rows.x.T * (rows.weight / noise)[None]
        fresh = weighted @ rows.x
        held, new = jnp.trace(self.information), jnp.trace(fresh)
        drift = _DRIFT * curvature * jnp.mean(self.centroid**2) / p
        kept = jnp.where(new > 0, 1 / (1 + drift * held / p), 1)
        information, old = kept * self.information + fresh, ratio(kept * held, kept * held + new)
        free = jnp.sign(jnp.diag(information))  # no probe moves a parameter whose bounds are equal
        variance = cho_solve((cholesky(information), True), jnp.diag(free))
        return Slope(
            jacobian=self.jacobian + variance @ weighted @ rows.less(self.jacobian),
            information=information,
            variance=variance,
            noise_share=1 - old + old * kept * self.noise_share,
            centroid=old * self.centroid,
            weight=kept * self.weight + rows.total,
        )

    def in_units(self, factor: Array) -> "Slope":
        both = jnp.outer(factor, factor)
        return self._replace(
            jacobian=self.jacobian * factor[:, None],
            information=self.information / both,
            variance=self.variance * both,
            centroid=self.centroid / factor,
        )


class Level(NamedTuple):
    """A weighted mean of residuals. It is that of the simulator's mean, which is why quiet parameters do not attract.

    Attributes:
        centroid: The mean of the centres at which they were measured.
        spread: The mean squared distance of those from it.
        weight: How many measurements it is worth.
    """

    mean: Array
    centroid: Array
    spread: Array
    weight: Array

    @property
    def distance(self) -> Array:
        return self.spread + jnp.mean(self.centroid**2)

    def at_centre(self, jacobian: Array) -> Array:
        return self.mean - self.centroid @ jacobian

    def kept(self, slope: Slope, noise: Array, bend: Array) -> Array:
        """The share of `weight` that survives being carried to the centre. `bend` is the curvature over the noise."""
        carried = ratio(self.centroid @ slope.variance @ self.centroid, noise)
        return 1 / (1 + self.weight * (_CARRY_COST * carried + bend * self.distance**2))

    def add(self, rows: Sampled, kept: Array) -> "Level":
        old, x = ratio(kept * self.weight, kept * self.weight + rows.total), rows.mean(rows.x)
        centroid = old * self.centroid + (1 - old) * x
        return Level(
            mean=old * self.mean + (1 - old) * rows.mean(rows.y),
            centroid=centroid,
            spread=jnp.maximum(old * self.distance + (1 - old) * jnp.mean(x**2) - jnp.mean(centroid**2), 0),
            weight=ratio(1, ratio(old**2, self.weight) + ratio((1 - old) ** 2, rows.total)),
        )


class Scatter(NamedTuple):
    """The latest deviations of single measurements, which show the noise however the outputs are correlated."""

    deviations: Array
    weights: Array
    cursor: Array

    @property
    def root(self) -> Array:
        """Rows whose outer products add up to the covariance of one measurement."""
        return self.deviations * jnp.sqrt(ratio(self.weights, jnp.sum(self.weights)))[:, None]

    def add(self, centres: Sampled, jacobian: Array, kept: Array) -> "Scatter":
        n, left = centres.total, centres.less(jacobian)
        deviations = (left - centres.mean(left)[None]) * jnp.sqrt(ratio(n, n - 1))
        used = (centres.weight > 0) & (n > 1)
        place = jnp.cumsum(used, dtype=jnp.int32)
        slots = jnp.where(used & (place <= SCATTER_ROWS), (self.cursor + place) % SCATTER_ROWS, SCATTER_ROWS)
        weights = self.weights * jnp.where(n > 1, kept, 1)
        return Scatter(
            self.deviations.at[slots].set(deviations, mode="drop"),
            weights.at[slots].set(ratio(n - 1, n), mode="drop"),
            (self.cursor + place[-1]) % SCATTER_ROWS,
        )
