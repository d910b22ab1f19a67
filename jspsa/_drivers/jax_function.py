"""A JAX function that is called from the host loop."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jspsa._core import loss
from jspsa._core.host_function import HostFunction
from jspsa._core.types import Loss, Tree
from jspsa._drivers.arguments import split_data
from jspsa._drivers.problem import Skeleton, Static


class JaxFunction(HostFunction):
    """A JAX function in a step that also measures a black box, as when only the fidelity of QN-SPSA is one."""

    def __init__(self, function: Loss) -> None:
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def is_seeded(self, points: int) -> bool:
        return loss.is_seeded(self._function, points)

    def takes(self, points: int) -> loss.Signature:
        return loss.Signature.of(self._function, points)

    def start(
        self, points: tuple[Tree, ...], keys: np.ndarray, extras: Mapping[str, Any], told: Any, read: Any
    ) -> Callable[[], None]:
        data, skeleton = split_data((points, dict(extras)))
        values = _measure_batch(Static(self._function), skeleton, data, keys)
        return lambda: told(slice(None), np.asarray(values))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _measure_batch(function: Static, skeleton: Skeleton, data: Tree, keys: np.ndarray) -> jax.Array:
    def one(points: tuple[Tree, ...], words: Any) -> jax.Array:
        points, extras = skeleton.fill((points, data[1]))
        return loss.call(function.value, points, jax.random.wrap_key_data(words, impl="threefry2x32"), extras)

    return jax.vmap(one)(data[0], keys)
