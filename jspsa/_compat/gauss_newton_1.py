"""The state that `gauss_newton` had in version 0.2, with running sums in place of the runs."""

from collections import namedtuple
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares
from jspsa._methods.gauss_newton.method import FitState
from jspsa._methods.gauss_newton.search import Descent

Slope = namedtuple("Slope", "jacobian information variance noise_share centroid weight")
Level = namedtuple("Level", "mean centroid spread weight")
Scatter = namedtuple("Scatter", "deviations weights cursor")
Roughness = namedtuple("Roughness", "noise felt_noise slope_noise curvature curvature_weight truncation")
LinearModel = namedtuple("LinearModel", "slope centres means share scatter roughness triangle aim")
Probing = namedtuple("Probing", "width shape wide normal cursor")
_SCATTER_ROWS = 48


class GaussNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    origin: Array
    lead: Array
    unit: Array
    widest: Array
    size: Array
    model: LinearModel
    probing: Probing
    radius: Array
    rejections: Array
    first: Array
    moved: Array

    @classmethod
    def like(cls, state: FitState) -> "GaussNewtonState":
        """One with the structure and shapes of the state that version 0.2 had for the same problem."""
        count, vector, level = state.count, state.unit, state.search.model.level
        zeros: Any = lambda *shape: np.zeros((*count.shape, *shape), vector.dtype)
        (p, outputs), one = (vector.shape[-1], level.shape[-1]), zeros()
        matrix, sums = zeros(p, p), Level(level, vector, one, one)
        slope = Slope(zeros(p, outputs), matrix, matrix, one, vector, one)
        scatter = Scatter(zeros(_SCATTER_ROWS, outputs), zeros(_SCATTER_ROWS), count)
        model = LinearModel(slope, sums, sums, one, scatter, Roughness(*[one] * 6), matrix, vector)
        probing = Probing(one, matrix, count, vector, count)
        flag = state.search.is_near
        return cls(count, vector, vector, vector, vector, one, model, probing, one, count, zeros(2), flag)

    def upgraded(self, fresh: FitState) -> FitState:
        """It keeps its model, and with that its errors, until it has made runs of its own at the next centre."""
        old, (p, outputs) = self.model, self.model.slope.jacobian.shape
        if outputs == 0:
            return fresh
        search, jacobian = Descent.empty(p, outputs, 0, fresh.unit.dtype), old.slope.jacobian
        centres, means = (sums.mean - sums.centroid @ jacobian for sums in (old.centres, old.means))
        level = (1 - old.share) * centres + old.share * means
        basis, values, right = jnp.linalg.svd(jnp.pad(jacobian.T, ((0, max(p - outputs, 0)), (0, 0))), False)
        root = old.scatter.deviations * jnp.sqrt(ratio(old.scatter.weights, jnp.sum(old.scatter.weights)))[:, None]
        felt, sigma = root @ basis[:outputs], ratio(1, self.size)
        model = search.model._replace(
            level=level * self.size,
            weights=search.model.weights._replace(scale=jnp.full_like(level, sigma)),
            unit=self.unit,
            sigma=sigma,
            values=values,
            right=right,
            aim=level @ basis[:outputs],
            total=squares(level),
            blur=old.slope.variance * old.slope.noise_share,
            span=jnp.diag(jnp.sign(jnp.diag(old.slope.information))),
            noise=old.roughness.noise,
            felt=felt.T @ felt,
            uncertainty=ratio(1 - old.share**2, old.centres.weight),
            runs=old.slope.weight,
            overlap=ratio(squares(ratio(squares(root.T), old.roughness.noise)), jnp.sign(old.slope.weight)),
        )
        search = search._replace(origin=self.origin, trial=self.origin, model=model)
        first = jnp.zeros_like(level), fresh.first[1]
        return fresh._replace(count=jnp.asarray(self.count), lead=self.lead, search=search, first=first)
