"""Probes for second differences, and the Hessian sample that two simultaneous perturbations give."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Loss, Scalar, Tree
from jspsa._core.vectors import ratio, spread
from jspsa._measuring.objective import Objective
from jspsa._methods.newton.matrix import times
from jspsa.estimators._design import mean_weights
from jspsa.estimators._stencil import fit_stencil

Offset = Callable[[Array], Array]

# The multiples of Δ and Δ̃ at which a mixed second difference is taken.
FOUR_POINTS = ((1, 0), (-1, 0), (1, 1), (-1, 1))


@dataclasses.dataclass(frozen=True)
class HessianProbes:
    """The points `centre + width * offset`, for offsets with entries up to ±2. `width` is c, but for bounds."""

    objective: Objective
    like: Tree
    centre: Array
    width: Array
    seed: Seed
    paired: bool
    batch_size: int | None

    @classmethod
    def around(
        cls, objective: Objective, params: Tree, c: Scalar, seed: Seed, paired: bool, batch_size: int | None
    ) -> "HessianProbes":
        if paired:
            objective.require_pairing()
        # A one-sided stencil reaches a whole unit for an integer, so that the offsets ±1 are a unit apart.
        stencil = fit_stencil(params, objective.space, c, 2.0, seed, sides=1)
        stretch = spread(1.0 if stencil.stretch is None else stencil.stretch, params)
        width = jnp.asarray(c, stretch.dtype) * stretch
        return cls(objective, params, trees.ravel(stencil.centre), width, seed, paired, batch_size)

    def signs(self, samples: int) -> tuple[Array, Array]:
        """Δ and Δ̃, with a row for each sample."""
        rows = jax.vmap(lambda row: self.seed.signs(self.centre, row))(jnp.arange(2 * samples, dtype=jnp.int32))
        return rows[:samples], rows[samples:]

    def measure(self, offset: Offset, groups: int, points: int, fidelity: Loss | None = None) -> Array:
        """A row of `points` values for each group, in one batch: the loss, or a `fidelity` to the centre."""

        def point(i: Array) -> Tree:
            return trees.unravel(self.centre + self.width * offset(i), self.like)

        size, centre = groups * points, trees.unravel(self.centre, self.like)
        options: dict[str, Any] = {"shared": points if self.paired else 1, "batch_size": self.batch_size}
        if fidelity is None:
            values = self.objective.measure(point, size, self.seed, **options)
        else:
            seed = self.seed.fold("fidelity")
            values = self.objective.measure_pairs(lambda _: centre, point, size, seed, function=fidelity, **options)
        return values.reshape(groups, points)

    def measure_pattern(self, first: Array, second: Array, pattern: Any, fidelity: Loss | None = None) -> Array:
        """For each pair of rows, the values at the multiples of them that `pattern` lists. The samples come last."""
        multiples, points = jnp.asarray(pattern, first.dtype), len(pattern)

        def offset(i: Array) -> Array:
            return multiples[i % points, 0] * first[i // points] + multiples[i % points, 1] * second[i // points]

        return self.measure(offset, len(first), points, fidelity).T

    def gradient(self, changes: Array, directions: Array) -> Array:
        """The mean of change times direction over the samples that did not fail, in the method's units."""
        return ratio(times(mean_weights(changes.astype(directions.dtype)), directions), self.width)

    def form(self, matrix: Array, first: Array, second: Array) -> Array:
        """The second difference that `matrix` predicts for each pair of rows."""
        scale = self.width[None, :]
        return jnp.sum(times(first * scale, matrix) * second * scale, axis=1)

    def hessian(self, bends: Array, first: Array, second: Array) -> Array:
        """The mean of bend · ΔΔ̃ᵀ, made symmetric, in the method's units. It is NaN if every sample failed."""
        weights = mean_weights(bends.astype(first.dtype))
        outer = self.per_area(times(first.T * weights[None, :], second))
        return jnp.where(jnp.any(jnp.isfinite(bends)), (outer + outer.T) / 2, jnp.nan)

    def per_area(self, differences: Array) -> Array:
        """A matrix of second differences as second derivatives."""
        return ratio(differences, self.width[:, None] * self.width[None, :])


def mixed_difference(values: Array) -> Array:
    """ΔᵀHΔ̃, from the values at `FOUR_POINTS`."""
    plus, minus, plus_moved, minus_moved = values
    return ((plus_moved - plus) - (minus_moved - minus)) / 2
