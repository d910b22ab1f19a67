"""The table of measurements. Replicates make different numbers of them, so some rows only pad it."""

import jax
import numpy as np

from jspsa._core.types import Tree

NOT_MADE = np.int32(-1)  # the "nit" of such a row


def compacted(points: dict[str, Tree]) -> dict[str, Tree]:
    """Each replicate's measurements first, in their order, and no more padding than the longest needs."""
    points = jax.tree.map(np.asarray, points)
    made = points["nit"] != NOT_MADE
    if made.all():
        return points
    order = np.argsort(~made, axis=-1, kind="stable")[..., : made.sum(-1).max(initial=0)]
    padding = ~np.take_along_axis(made, order, -1)

    def taken(leaf: np.ndarray) -> np.ndarray:
        rows = np.take_along_axis(leaf, order.reshape(order.shape + (1,) * (leaf.ndim - order.ndim)), order.ndim - 1)
        rows[padding] = NOT_MADE if rows.dtype.kind == "i" else np.nan
        return rows

    return jax.tree.map(taken, points)
