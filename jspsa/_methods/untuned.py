"""What a method with nothing to tune assumes: how much of a budget to keep back, and how large the parameters are."""

import jax.numpy as jnp

from jspsa._core.types import Array
from jspsa._core.vectors import ratio


def final_evals(max_evals: int) -> int:
    """The measurements that a method which plans its budget leaves for `fun` and its standard error.

    Forty make the interval of ±1.96 standard errors nearly exact; a small budget spares a tenth.
    """
    return max(2, min(max_evals // 10, 40))


def kept_for_fun(max_evals: int, workers: int) -> int:
    """As many as `final_evals`, in whole batches."""
    return max(final_evals(max_evals) // workers, 1) * workers if max_evals >= 3 * workers else final_evals(max_evals)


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
