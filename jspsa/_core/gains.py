"""Gain sequences: a number decays by Spall's power law, and a schedule is used as it is."""

from typing import Any

import jax.numpy as jnp

from jspsa._core import checks
from jspsa._core.types import Gain, Scalar, Schedule


def step_gain(a: Gain, A: Scalar = 0, alpha: Scalar = 0) -> Schedule:
    """`a / (k + 1 + A) ** alpha`, with k from 0."""
    checks.non_negative("A", A)
    checks.non_negative("alpha", alpha)
    if callable(a):
        return a
    checks.non_negative("a", a)
    return _power_law(a, A, alpha)


def perturbation_gain(c: Gain, gamma: Scalar = 0, name: str = "c") -> Schedule:
    """`c / (k + 1) ** gamma`, with k from 0."""
    checks.non_negative("gamma", gamma)
    if callable(c):
        return c
    checks.positive(name, c)
    return _power_law(c, 0, gamma)


def _power_law(first: Scalar, offset: Scalar, exponent: Scalar) -> Schedule:
    return lambda count: _real(first) / (_real(count) + 1 + _real(offset)) ** _real(exponent)


def _real(value: Any) -> Scalar:
    return float(value) if isinstance(value, int | float) else jnp.asarray(value, jnp.result_type(float))
