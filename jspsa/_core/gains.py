"""Gain sequences: a number decays by Spall's power law, and a schedule is used as it is."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks
from jspsa._core.packing import unpacked
from jspsa._core.space import is_readable
from jspsa._core.types import Gain, Scalar, Schedule, Tree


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


def warn_if_too_small(schedule: Schedule, params: Tree, name: str = "c") -> None:
    """Warn if the schedule's first value cannot change a concrete leaf. A method calls this from `init`."""
    with jax.ensure_compile_time_eval():
        first = schedule(0)
    checks.positive(name, first)
    if checks.is_traced(first):
        return
    for path, leaf in jax.tree.leaves_with_path(params if checks.is_traced(params) else unpacked(params)):
        if isinstance(leaf, jax.ShapeDtypeStruct) or not is_readable(leaf) or np.size(leaf) == 0:
            continue
        leaf = np.asarray(leaf)
        largest = max(float(leaf.max()), -float(leaf.min()))
        spacing = float(jnp.finfo(leaf.dtype).eps) * 2.0 ** (np.frexp(largest)[1] - 1) if largest else 0.0
        if float(first) <= spacing / 2:
            warnings.warn(
                f"`{name}`={float(first):.3g} is too small to change params{jax.tree_util.keystr(path)}: {leaf.dtype} "
                f"values near {largest:.3g} lie {spacing:.3g} apart. Raise it, set `scale`, or use a wider dtype.",
                stacklevel=2,
            )
            return
