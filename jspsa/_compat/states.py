"""From a method's state as an earlier version stored it to today's."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jspsa._compat.auto_1 import AutoState
from jspsa._core import trees
from jspsa._core.types import Method, Tree
from jspsa._methods.auto.state import State
from jspsa._results.encoding import rebuild

_MISMATCH = (
    "`saved` is not a state of `method` for these `params`. Give the method and the parameters that it came from."
)


def upgrade_state(saved: Any, method: Method, params: Tree) -> Any:
    """The state with which a loop of your own goes on, from one that it saved under version 0.1.

    Only `auto` has a new state since, alone or in a chain. It keeps its count and its iterate, treats `params` as its
    start, and measures the noise and the width of its probes anew. A checkpoint needs none of this.

    Args:
        saved: The state itself, as from a pickle; or its leaves in a list; or its nested dict, as from
            `flax.serialization.msgpack_restore`. One of today's is taken too.
        method: The method that it came from.
        params: The parameters that were saved with it.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> method, params = jspsa.auto(1000), jnp.ones(2)
        >>> leaves = jax.tree.leaves(method.init(params))
        >>> int(jspsa.upgrade_state(leaves, method, params).count)
        0
    """
    fresh = method.init(params)
    try:
        return _filled(saved, fresh)
    except ValueError:
        return upgraded(_filled(saved, as_released(fresh)), fresh)


def as_released(state: Any) -> Any:
    """A state with the structure that version 0.1 had for `state`."""
    return jax.tree.map(lambda node: AutoState.like(node) if _is_auto(node) else node, state, is_leaf=_is_auto)


def upgraded(released: Any, fresh: Any) -> Any:
    return jax.tree.map(lambda new, old: old.upgraded(new) if _is_auto(new) else old, fresh, released, is_leaf=_is_auto)


def _is_auto(node: Any) -> bool:
    return isinstance(node, State)


def _filled(saved: Any, like: Any) -> Any:
    """The arrays of `saved` in the containers of `like`."""
    if isinstance(saved, Mapping):
        saved = rebuild(jax.tree.map(np.asarray, dict(saved)), like, _MISMATCH)
    leaves, (models, structure) = jax.tree.leaves(saved), trees.flatten(like)
    if list(map(np.shape, leaves)) != list(map(np.shape, models)):
        raise ValueError(_MISMATCH)
    return structure.unflatten(map(jax.numpy.asarray, leaves))
