"""What a start tells of each parameter's size, for the methods that need no `scale`."""

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio


def sizes_of(x: Array) -> Array:
    """What a start says of each parameter's size, or zero. One that looks like a random draw has one for all."""
    size, told = jnp.abs(x), x != 0
    logs = jnp.log(jnp.where(told, size, 1))
    count, total, squares, power, negatives = jnp.sum(jnp.stack([told, logs, logs**2, x**2, x < 0]), axis=1)
    # That of the logarithms of normal draws is 1.2, and of uniform ones 1.
    variance = ratio(squares, count) - ratio(total, count) ** 2
    common, is_positive = jnp.sqrt(power / len(x)), negatives == 0
    alike = jnp.where(is_positive & told, jnp.maximum(size, common / 3), common)
    return jnp.where(variance < jnp.where(is_positive, 2.5, 6), alike, size)
