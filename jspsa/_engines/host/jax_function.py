"""A JAX function in a step that also measures a black box, as when only the fidelity of QN-SPSA is one."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jspsa._core.types import Array, Loss, Tree
from jspsa._losses import loss
from jspsa._problem.start import Complete, split_data
from jspsa._problem.traced import Traced, trace


class JaxFunction:
    """It is traced at its first batch, in the user's own precision."""

    def __init__(self, function: Loss, complete: Complete, extras: Mapping[str, Any], read: Any) -> None:
        self._extras, complete_extras = split_data(dict(extras))
        self._traced: Traced | None = None

        def measure(points: tuple[Tree, ...], words: Array, extras: list[Any]) -> Array:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            return loss.call(function, tuple(map(complete, points)), key, complete_extras(extras), read)

        self._measure = measure

    def __call__(self, points: tuple[Tree, ...], keys: np.ndarray) -> np.ndarray:
        if self._traced is None:
            self._traced = trace(self._measure, *jax.tree.map(lambda leaf: leaf[0], (points, keys)), self._extras)
        return np.asarray(_measure_batch(self._traced, points, keys, self._extras))


@jax.jit
def _measure_batch(function: Traced, points: tuple[Tree, ...], keys: Array, extras: list[Any]) -> Array:
    return jax.vmap(function, (0, 0, None))(points, keys, extras)
