"""Mapping a function of one tile over all replicates: tiles in sequence, lanes on threads or devices."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jspsa._batching.layout import AXIS, Layout
from jspsa._core.types import Tree


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Starting threads for each chunk would cost as much as a small study. One starts only when none is idle."""
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="jspsa")


class OverBlocks:
    """A jitted function of one block as a function of all, each on a thread of its own."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._executables: dict[Any, Future[Any]] = {}

    def __call__(self, blocks: list[Tree], *shared: Any) -> list[Tree]:
        if len(blocks) == 1:
            return [self._function(blocks[0], *shared)]
        executable, wide = self._executable(blocks[0], *shared).result(), jax.enable_x64.value

        def work(block: Tree) -> Tree:
            with jax.enable_x64(wide), jax.debug_nans(False), jax.debug_infs(False):
                return jax.block_until_ready(executable(block, *shared))

        others = [_pool().submit(work, block) for block in blocks[1:]]
        return [work(blocks[0]), *(other.result() for other in others)]

    def compile_ahead(self, blocks: list[Tree], *shared: Any) -> None:
        """Begin to compile for such a call, on a core that would be idle while this thread traces."""
        if len(blocks) > 1:
            self._executable(blocks[0], *shared)

    def _executable(self, *arguments: Any) -> Future[Any]:
        leaves = jax.tree.leaves(arguments)
        places = frozenset(leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
        if places not in self._executables:
            # JAX's scoped settings do not reach other threads, so the program is traced and lowered on this one.
            lowered = self._function.lower(*arguments)
            self._executables[places] = _pool().submit(jax.enable_x64(jax.enable_x64.value)(lowered.compile))
        return self._executables[places]


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Values of all replicates are held as a list of blocks, one for each thread, padded to the layout's capacity."""

    layout: Layout
    replicates: int
    compiler_options: dict[str, Any]

    def compile(self, function: Callable[..., Tree]) -> OverBlocks:
        """From `function(tile, *shared)`, the function of `(blocks, *shared)`."""
        layout = self.layout

        def lane(block: Tree, *shared: Any) -> Tree:
            if layout.tiles == 1:
                return function(block, *shared)
            tiles = jax.tree.map(lambda leaf: leaf.reshape(layout.tiles, layout.tile, *leaf.shape[1:]), block)
            results = lax.map(lambda tile: function(tile, *shared), tiles)
            return jax.tree.map(lambda leaf: leaf.reshape(layout.tiles * layout.tile, *leaf.shape[2:]), results)

        @functools.partial(jax.jit, compiler_options=layout.compiler_options | self.compiler_options)
        def compiled(block: Tree, *shared: Any) -> Tree:
            if layout.mesh is None:
                return lane(block, *shared)
            specs = (PartitionSpec(AXIS), *(PartitionSpec() for _ in shared))
            return jax.shard_map(lane, mesh=layout.mesh, in_specs=specs, out_specs=specs[0], check_vma=False)(
                block, *shared
            )

        return OverBlocks(compiled)

    def split(self, tree: Tree) -> list[Tree]:
        """Blocks from NumPy values with a row for each replicate. The padding repeats the last."""
        rows = np.minimum(np.arange(self.layout.capacity), self.replicates - 1)
        return [jax.tree.map(lambda leaf, part=part: leaf[part], tree) for part in np.split(rows, self.layout.threads)]

    def join(self, blocks: list[Tree]) -> Tree:
        """The values of all replicates. Across processes, each gets the whole."""
        if len(blocks) == 1 and self.layout.capacity == self.replicates and not self.spans_processes:
            return blocks[0]
        return self._join(blocks)

    def fetch(self, blocks: list[Tree]) -> Tree:
        """`join`, as NumPy arrays."""
        if self.spans_processes:
            return jax.tree.map(np.asarray, self._join(blocks))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self.replicates], *jax.device_get(blocks))

    @property
    def spans_processes(self) -> bool:
        return self.layout.mesh is not None and self.layout.mesh.is_multi_process

    @functools.cached_property
    def _join(self) -> Callable[[list[Tree]], Tree]:
        def join(blocks: list[Tree]) -> Tree:
            return jax.tree.map(lambda *parts: jnp.concatenate(parts)[: self.replicates], *blocks)

        if self.layout.mesh is not None and self.spans_processes:
            return jax.jit(join, out_shardings=NamedSharding(self.layout.mesh, PartitionSpec()))
        return jax.jit(join)


@dataclasses.dataclass(frozen=True)
class OneLane:
    """The `Lanes` of a single run, whose values have no axis of replicates."""

    compiler_options: dict[str, Any]
    spans_processes = False

    def compile(self, function: Callable[..., Tree]) -> OverBlocks:
        return OverBlocks(jax.jit(function, compiler_options=self.compiler_options))

    def split(self, tree: Tree) -> list[Tree]:
        return [tree]

    def join(self, blocks: list[Tree]) -> Tree:
        return blocks[0]

    def fetch(self, blocks: list[Tree]) -> Tree:
        return jax.device_get(blocks[0])
