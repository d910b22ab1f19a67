"""The warning for a perturbation that rounding would swallow."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core import checks
from jspsa._core.space import is_readable
from jspsa._core.types import Schedule, Tree


def warn_if_too_small(schedule: Schedule, params: Tree, name: str = "c") -> None:
    """Warn if the schedule's first value cannot change a concrete leaf. A method calls this from `init`."""
    with jax.ensure_compile_time_eval():
        first = schedule(0)
    checks.positive(name, first)
    if checks.is_traced(first):
        return
    for path, leaf in jax.tree.leaves_with_path(params):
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
