"""JAX's default random numbers, bit for bit, with the twenty rounds of Threefry (Salmon and others, 2011) unrolled.

On a CPU, JAX runs the rounds as a loop of many small kernels. One kernel is several times faster. The normal
draws that are made from those bits get a shorter formula, which agrees to rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core.types import Array
from jspsa._core.xla import materialize

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_WORD = np.uint32


def _encrypt(key: Array, counter: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The two words for a counter below 2**32. The key's axes lead those of `shape`."""
    data = jax.random.key_data(key)
    k0, k1 = (lax.broadcast_in_dim(data[..., word], shape, range(key.ndim)) for word in (0, 1))
    schedule = (k0, k1, k0 ^ k1 ^ _WORD(0x1BD11BDA))
    x0, x1 = k0, jnp.broadcast_to(counter, shape) + k1
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            x0 = lax.add(x0, x1)
            x1 = lax.bitwise_or(lax.shift_left(x1, _WORD(bits)), lax.shift_right_logical(x1, _WORD(32 - bits)))
            x1 = lax.bitwise_xor(x0, x1)
        x0, x1 = x0 + schedule[(group + 1) % 3], x1 + schedule[(group + 2) % 3] + _WORD(group + 1)
    return x0, x1


def _stream(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return _encrypt(key, lax.iota(_WORD, math.prod(shape)).reshape(shape), (*key.shape, *shape))


def _as_key(words: tuple[Array, Array]) -> Array:
    return joined(tuple(map(materialize, words)))


def apart(array: Any) -> Any:
    """Keys as two arrays of words, for a loop to hold. Side by side in memory, they would not fill a vector."""
    return tuple(jax.random.key_data(array)[..., word] for word in (0, 1)) if _is_key(array) else array


def joined(words: Any) -> Any:
    """The inverse of `apart`."""
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl="threefry2x32") if isinstance(words, tuple) else words


def _is_key(array: Any) -> bool:
    return str(getattr(array, "dtype", None)) == "key<fry>"


def _erf_inv(x: Array) -> Array:
    """To four parts in ten million, by a minimax fit in the variable of Giles (2011). XLA's has twice the work."""
    w = -jnp.log(1 - x * x)
    above = (
        (((2.3559805e-05 * w + 0.0006486647) * w + 0.007829862) * w + 0.060044937) * w + 0.3082478
    ) * w + 0.88622695
    below = ((((1.2339235e-06 * w + 0.00017676353) * w + 0.0019234178) * w + 0.032198474) * w + 0.086021595) * w + 1
    return materialize(x * jnp.where(w == jnp.inf, w, above / below))


def unrolled(equation: Any) -> Callable[..., Array] | None:
    """A function that computes what `equation` does, if it is a Threefry operation of the usual kind or `erf_inv`."""
    name, params = equation.primitive.name, equation.params
    if name == "erf_inv" and equation.invars[0].aval.dtype == jnp.float32:
        return _erf_inv
    if name not in ("random_bits", "random_split", "random_fold_in"):
        return None
    if not _is_key(equation.invars[0].aval) or not getattr(jax.config, "jax_threefry_partitionable", False):
        return None
    if name == "random_fold_in":
        return lambda key, data: _as_key(_encrypt(key, data, equation.outvars[0].aval.shape))
    if math.prod(params["shape"]) >= 2**32 or params.get("num_streams", 1) != 1:
        return None
    if name == "random_split":
        return lambda key: _as_key(_stream(key, params["shape"]))
    if params["bit_width"] == 32:
        return lambda key: materialize(lax.bitwise_xor(*_stream(key, params["shape"])))
    return None
