"""The residuals as a linear function of the parameters, from measurements that are forgotten as they go stale.

Lengths are in each parameter's unit, from the latest centre. A squared distance is a mean over the parameters, and a
variance is a sum over the outputs. `bend` is the squared error of a linear model at distance 1, over the noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.batch import Batch, Rows

SKETCH_ROWS = 64
_SURPRISE = 4.0  # times the expected square, beyond which a miss is not put down to noise
_SLOPE_DRIFT = 0.1
_BIAS_COST = 1.0


class Slope(NamedTuple):
    """The Jacobian, a row for each parameter, and the sum of the outer products of the probes behind it.

    `centroid` and `spread` say where those probes were made.
    """

    jacobian: Array
    information: Array
    centroid: Array
    spread: Array

    def root(self) -> Array:
        """The Cholesky factor of the information, which is given a little in directions that no probe has taken."""
        diagonal = jnp.diag(self.information)
        ridge = jnp.where(diagonal > 0, jnp.finfo(diagonal.dtype).eps ** 0.5 * diagonal, jnp.finfo(diagonal.dtype).eps)
        return jnp.linalg.cholesky(self.information + jnp.diag(ridge), symmetrize_input=False)

    def variance(self) -> Array:
        """The covariance of the Jacobian's rows, over the noise."""
        return cho_solve((self.root(), True), jnp.eye(len(self.centroid), dtype=self.centroid.dtype))

    def miss(self, rows: Rows) -> tuple[Array, Array]:
        """The squared error of the prediction of `rows`, and how many times the noise that should be."""
        uncertainty = jnp.sum(rows.x @ self.variance() * rows.x, axis=1)
        return rows.weight @ squares(rows.left_by(self.jacobian)), rows.good + rows.weight @ uncertainty

    def aged(self, rows: Rows, noise: Array, bend: Array) -> "Slope":
        """Forget by how far the centre has moved, or if that says more, by how badly `rows` were predicted."""
        p = len(self.centroid)
        distance = self.spread + jnp.mean(self.centroid**2)
        missed, expected = self.miss(rows)
        drift = jnp.maximum(
            _SLOPE_DRIFT * bend * distance / p,
            ratio(missed / noise - _SURPRISE * expected, rows.weight @ squares(rows.x)),
        )
        held, new = jnp.trace(self.information), rows.weight @ squares(rows.x)
        kept = jnp.where(new > 0, 1 / (1 + drift * held / p), 1)
        share = ratio(new, new + kept * held)
        spread = (1 - share) * (self.spread + share * jnp.mean(self.centroid**2))
        return Slope(self.jacobian, kept * self.information, (1 - share) * self.centroid, spread)

    def add(self, rows: Rows) -> "Slope":
        """Recursive least squares. Directions that `rows` do not take keep their slopes."""
        weighted = rows.x.T * rows.weight[None]
        grown = self._replace(information=self.information + weighted @ rows.x)
        gain = cho_solve((grown.root(), True), weighted)
        return grown._replace(jacobian=self.jacobian + gain @ rows.left_by(self.jacobian))


class Level(NamedTuple):
    """A weighted mean of residuals. It is that of the simulator's mean, which is why quiet parameters do not attract.

    Attributes:
        centroid: The mean of their points.
        spread: The mean squared distance from there.
        weight: How many measurements it is worth.
        sketch: Rows whose outer products add up to the covariance of `mean`, however the outputs are correlated.
    """

    mean: Array
    centroid: Array
    spread: Array
    weight: Array
    sketch: Array

    def at_centre(self, jacobian: Array) -> Array:
        return self.mean - self.centroid @ jacobian

    def add(
        self, batch: Batch, jacobian: Array, basis: Array, noise: Array, bend: Array, count: Array
    ) -> tuple["Level", Rows]:
        """Mix the old mean and the batch for the least error at the centre. Also return the secant between them.

        Only what lies along `basis` moves the answer, and `noise` is that part.
        """
        new = Rows(*map(jnp.concatenate, zip(batch.centres, batch.means, strict=True)))
        reach = jnp.concatenate([jnp.mean(batch.centres.x**2, axis=1), batch.reach])
        distance = self.spread + jnp.mean(self.centroid**2)

        # A surprise counts only as far as the centre has really moved, or outliers would keep wiping the memory.
        centres = batch.centres
        surprise = (centres.mean(centres.left_by(jacobian)) - self.at_centre(jacobian)) @ basis
        variance = ratio(1, self.weight)
        drift = jnp.minimum(
            squares(surprise) / noise - _SURPRISE * (variance + ratio(1, centres.good)),
            squares(self.centroid @ jacobian) / noise - _SURPRISE**2 * variance,
        )
        trusted = self.weight / (1 + self.weight * jnp.maximum(drift, 0))
        shares = _shares(jnp.append(new.weight, trusted), jnp.append(reach, distance), _BIAS_COST * bend)
        shares, old = shares[:-1], shares[-1]

        mean, centroid = shares @ new.y + old * self.mean, shares @ new.x + old * self.centroid
        spread = jnp.maximum(shares @ reach + old * distance - jnp.mean(centroid**2), 0)
        weight = ratio(1, jnp.sum(ratio(shares**2, new.weight)) + old**2 * variance)
        errors = new.left_by(jacobian) - (mean - centroid @ jacobian)[None]
        errors *= (shares * ratio(1, 1 - shares) ** 0.5)[:, None]  # each has drawn the mean towards itself
        slots = (count % SKETCH_ROWS * len(shares) + jnp.arange(len(shares))) % SKETCH_ROWS
        sketch = (old * self.sketch).at[slots].add(errors)

        fresh = new._replace(weight=shares)
        worth = ratio(
            1, jnp.sum(ratio(ratio(shares, 1 - old) ** 2, new.weight)) + ratio(1, trusted) + bend * distance**2
        )
        secant = Rows(
            fresh.mean(new.x) - self.centroid, fresh.mean(new.y) - self.mean, worth * (trusted > 0) * (old < 1)
        )
        return Level(mean, centroid, spread, weight, sketch), Rows(*(part[None] for part in secant))


def _shares(weights: Array, distances: Array, bend: Array) -> Array:
    """The shares, none negative, that minimize sum(shares² / weights) + bend * sum(shares * distances)²."""
    nearest = jnp.min(jnp.where(weights > 0, distances, jnp.inf))
    beyond, kept = jnp.where(weights > 0, distances - nearest, 0), weights
    for _ in range(3):
        falloff = ratio(kept @ beyond, 1 / bend + kept @ beyond**2)
        shares = kept * jnp.maximum(1 - falloff * beyond, 0)
        kept = jnp.where(shares > 0, kept, 0)
    return ratio(shares, jnp.sum(shares))
