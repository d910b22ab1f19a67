"""Hints to the compiler. None changes a value that anything reads."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core.checks import is_traced
from jspsa._core.types import Array

# Before JAX 0.12 the CPU compiler drops optimization barriers before it fuses.
_BARRIERS_HOLD = jax.__version_info__ >= (0, 12)
# JAX 0.10 still has XLA's older generator of code for a CPU, which takes less than half the time.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}


def as_data(number: float) -> Array:
    """`number` as an argument of a driver's compiled program, and not a part of it: a new one compiles nothing."""
    return jnp.asarray(np.array([number], np.int32 if isinstance(number, int) else jnp.result_type(float)))[0]


def materialize(value: Array) -> Array:
    """Compute `value` once. Left alone, XLA repeats a long cheap chain for every element that reads it."""
    if not is_traced(value):
        return value
    if _BARRIERS_HOLD or jax.default_backend() != "cpu":
        return lax.optimization_barrier(value)
    return lax.cond(lax.optimization_barrier(True), lambda v: v, _never_runs, value)


def _never_runs(value: Array) -> Array:
    # Any arithmetic will do: a conditional whose branches only copy is turned into a select.
    return ~value if value.dtype == jnp.bool_ else value * value


@jax.custom_batching.custom_vmap
def _any_across_vmap(flag: Array) -> Array:
    return flag


@_any_across_vmap.def_vmap
def _(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _any_across_vmap(jnp.any(flag)), False


@jax.jit
def any_replicate(flag: Array) -> Array:
    """Whether `flag` is true anywhere along the enclosing `vmap` axes. A `lax.cond` on it stays a real branch."""
    return _any_across_vmap(flag)
