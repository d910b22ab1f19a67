"""How much each output of a fit counts, by what is known of the data's noise."""

from typing import NamedTuple

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio, squares

MOST_AXES = 512
_SHRINKAGE, _LEAST_DIAGONAL = 8.0, 0.1


class Weights(NamedTuple):
    """A map under which the data's errors are independent, and of one size: a `scale`, then a cut along some `axes`."""

    scale: Array
    axes: Array

    def __call__(self, rows: Array) -> Array:
        rows = rows * jnp.broadcast_to(self.scale, rows.shape)
        return rows - rows @ self.axes.T @ self.axes if len(self.axes) else rows


def weights_of_runs(root: Array, runs: Array, level: Array, floor: Array) -> tuple[Weights, Array]:
    """For data that is one more run. Also the share of the covariance that is taken from `root`, of so many `runs`.

    The rest is its diagonal: as much as chance explains of the correlations (Schäfer and Strimmer, 2005). The data
    lies at `level` from the mean, and counts in the variances, so an output that no run has varied cannot rule the fit.
    """
    scale = ratio(1, jnp.sqrt(squares(root.T) + level**2 / (1 + runs) + floor))
    rows = root * scale[None]
    is_tall = rows.shape[0] >= rows.shape[1]
    values, vectors = jnp.linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T)
    values, variances = jnp.maximum(values, 0), squares(rows.T)
    outputs, own = jnp.sum(variances), squares(variances)
    chance = ratio(outputs**2 - own, runs * (squares(values) - own), 1)
    # Whitening lifts the slope's noise too, which costs more the more outputs there are to a run.
    diagonal = jnp.clip(jnp.maximum(chance, _SHRINKAGE * ratio(outputs, outputs + runs, 1) ** 2), _LEAST_DIAGONAL, 1)
    cut = 1 - jnp.sqrt(diagonal / (diagonal + (1 - diagonal) * values))
    axes = vectors.T * jnp.sqrt(cut)[:, None] if is_tall else (vectors * jnp.sqrt(ratio(cut, values))[None]).T @ rows
    axes = jnp.pad(axes, ((max(min(len(scale), MOST_AXES) - len(axes), 0), 0), (0, 0)))[-MOST_AXES:]
    return Weights(scale / jnp.sqrt(diagonal), axes), 1 - diagonal
