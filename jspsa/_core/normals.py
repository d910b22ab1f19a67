"""Normal draws from random bits in plain arithmetic. On a CPU, XLA's `erf_inv` and `log` are several times slower."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core.types import Array


def normal_quantile(bits: Array) -> Array:
    """The normal quantile for the top 24 bits as a signed fraction, to 2 parts in 100,000.

    As in Giles (2011), √2 erfinv(x) / x is smooth in -log(1 - x²). One rational function, a minimax fit, spans it.
    """
    x = ((lax.bitcast_convert_type(bits, jnp.int32) >> 7) | 1).astype(jnp.float32) * 2.0**-24
    w = -_log2((1 - x) * (1 + x))
    above = ((0.0026159139 * w + 0.036479213) * w + 0.29387532) * w + 1.253328
    below = ((0.00013549079 * w + 0.0133147) * w + 0.053005103) * w + 1
    return x * above / below


def _log2(value: Array) -> Array:
    bits = lax.bitcast_convert_type(value, jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    rest = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)  # within a factor √2 of 1
    s = (rest - 1) / (rest + 1)
    return exponent.astype(jnp.float32) + s * (2 + s * s * (2 / 3 + s * s * (2 / 5))) * (1 / math.log(2))
