"""Arrays and meshes of the user's, where a driver lays out its own work on the devices."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jspsa._core.checks import is_traced
from jspsa._core.space import is_readable
from jspsa._core.types import Tree


@contextlib.contextmanager
def outside_mesh() -> Iterator[None]:
    """Leave that of `jax.set_mesh`. Under `jit` it has to stay."""
    leaves = not jax.sharding.get_abstract_mesh().empty and not is_traced(jax.lax.optimization_barrier(True))
    with jax.set_mesh(None) if leaves else contextlib.nullcontext():
        yield


def is_tied_to_mesh(tree: Tree) -> bool:
    """Whether a mesh is set, or is in the type of an array. What is computed from `tree` can then run on no other."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree) if _is_committed(leaf)]
    return not all(mesh.empty for mesh in (jax.sharding.get_abstract_mesh(), *meshes))


def uncommitted(tree: Tree) -> Tree:
    """`tree`, with a copy that may go to any device for each array that is committed to some."""

    def copy(leaf: Any) -> Any:
        if not _is_committed(leaf) or not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return np.asarray(leaf) if _is_committed(leaf) else leaf
        with jax.ensure_compile_time_eval():
            words = jax.device_get(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))

    return jax.tree.map(copy, tree) if any(map(_is_committed, jax.tree.leaves(tree))) else tree


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and is_readable(leaf) and leaf.committed
