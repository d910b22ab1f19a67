"""From a method's state as an earlier version stored it to today's."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jspsa._compat.auto_1 import AutoState
from jspsa._compat.auto_2 import State
from jspsa._compat.gauss_newton_1 import GaussNewtonState
from jspsa._core import trees
from jspsa._core.types import Method, Tree
from jspsa._measuring.archive import map_archive
from jspsa._measuring.method import Outdated
from jspsa._methods.auto.search import Search
from jspsa._methods.gauss_newton.method import FitState
from jspsa._storage.encoding import rebuild

# The class of each version of a state, the oldest first. A state that is not listed has only ever had version 1.
# An earlier class has `like(state)`, one with its own shapes, and `upgraded(fresh)`, which is today's.
_VERSIONS: dict[str, tuple[Any, ...]] = {
    "auto": (AutoState, State, Search),
    "gauss_newton": (GaussNewtonState, FitState),
}
_IN_FORMAT = {1: {"auto": 1}, 2: {"auto": 2}}  # later formats note their own

_MISMATCH = (
    "`saved` is not a state of `method` for these `params`. Give the method and the parameters that it came from."
)


def upgrade_state(saved: Any, method: Method, params: Tree) -> Any:
    """The state with which a loop of your own goes on, from one that it saved under an earlier release.

    `gauss_newton` keeps its place and its model. `auto`, alone or in a chain, keeps its count and its iterate, and
    measures the noise anew; one of version 0.1 also takes `params` for its start. A checkpoint needs none of this.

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
    for versions in (current(), *reversed(_IN_FORMAT.values())):
        with contextlib.suppress(ValueError):
            return upgraded(_filled(saved, as_version(fresh, versions)), fresh)
    raise ValueError(_MISMATCH)


def current() -> dict[str, int]:
    return {name: len(classes) for name, classes in _VERSIONS.items()}


def versions_in(file_format: int, notes: dict[str, Any]) -> dict[str, int]:
    versions: dict[str, int] = _IN_FORMAT.get(file_format) or notes["states"]
    if any(version > current().get(name, 1) for name, version in versions.items()):
        raise ValueError("The checkpoint has a later release's states. Upgrade jspsa. The file is left as it is.")
    return versions


def as_version(state: Any, versions: Mapping[str, int]) -> Any:
    """A state with the structure that `state` had in those `versions`."""
    kinds = {classes[-1]: classes[versions.get(name, 1) - 1] for name, classes in _VERSIONS.items()}
    has_changed = lambda node: kinds.get(type(node), type(node)) is not type(node)
    return jax.tree.map(lambda n: kinds[type(n)].like(n) if has_changed(n) else n, state, is_leaf=has_changed)


def upgraded(old: Any, fresh: Any, nfev: Any = 0) -> Any:
    """`nfev` is what the run has spent, if that is known."""

    def one(old: Any, new: Any) -> Any:
        new = old.upgraded(new) if isinstance(old, Outdated) else old
        return new._replace(spent=new.spent + nfev) if isinstance(new, Search) else new

    return jax.tree.map(one, old, fresh, is_leaf=lambda node: isinstance(node, Outdated))


def is_outdated(state: Any) -> bool:
    is_old = lambda node: isinstance(node, Outdated)
    return any(map(is_old, jax.tree.leaves(state, is_old)))


def _filled(saved: Any, like: Any) -> Any:
    """The arrays of `saved` in the containers of `like`."""
    if isinstance(saved, Mapping):
        saved = rebuild(jax.tree.map(np.asarray, dict(saved)), like, _MISMATCH)
    # What is empty at first, and an archive, take their shapes from the loss.
    like = map_archive(lambda archive: jax.tree.map(lambda _: np.zeros(0), archive), like)
    leaves, (models, structure) = jax.tree.leaves(saved), trees.flatten(like)
    if len(leaves) != len(models) or any(
        np.size(b) and np.shape(a) != np.shape(b) for a, b in zip(leaves, models, strict=True)
    ):
        raise ValueError(_MISMATCH)
    return structure.unflatten(map(jax.numpy.asarray, leaves))
