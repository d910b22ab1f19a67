"""How replicates are laid out on the machine. Every choice that depends on the platform is made here."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jax.sharding import Mesh

from jspsa._batching.vocabulary import has_known_cost

AXIS = "batch"
TURN = 32  # steps between two tests of whether any replicate is still going

_CPU_TILE_ELEMENTS = 2**18  # such a value fits in a core's cache
_CPU_TILE_LIMIT = 1024  # enough to hide the cost of starting a kernel
_VECTOR_LANES = 8
_FULL_VECTORS = 32  # replicates that keep the widest vector units busy
_ACCELERATOR_TILE_ELEMENTS = 2**26
_ACCELERATOR_TILE_LIMIT = 2**20  # enough to fill it several times over
# An accelerator's costs, in operations on one element, of which a large GPU makes some 5e12 a second.
_OPERATION = 2**18  # an operation's share of a kernel's launch
_WAIT = 2**27  # for the host to read a condition


class Layout(NamedTuple):
    """Replicates in lanes, which run side by side, each a row of tiles, which run one after the other.

    Attributes:
        threads: Lanes that a host thread each drives.
        mesh: Devices that each take a lane, or None.
        tiles: Tiles in a lane.
        tile: Replicates in a tile.
        axis: Where the CPU interpreter keeps the replicates, 0 or -1. None is a plain `vmap`.
    """

    threads: int
    mesh: Mesh | None
    tiles: int
    tile: int
    axis: int | None

    @property
    def capacity(self) -> int:
        return self.threads * (self.mesh.size if self.mesh else 1) * self.tiles * self.tile

    @property
    def compiler_options(self) -> dict[str, Any]:
        """For this program alone. Only a call that is not traced may have any, and only such a call has threads."""
        if self.threads == 1:
            return {}
        wide = {"xla_cpu_prefer_vector_width": 512}
        # With a lane on every core, a kernel that is split among cores only waits for them.
        return wide | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"} if self.threads == _cores() else wide


def choose_layout(
    replicates: int, parameters: int, width: int, mesh: Mesh | None, *, traced: bool, has_effects: bool
) -> Layout:
    """The layout for replicates whose widest value has `width` elements."""
    on_cpu = is_cpu(mesh)
    # XLA does not share small kernels among cores, so on one CPU device each core gets its own replicates.
    threads = max(1, min(_cores(), replicates // 4)) if on_cpu and not (mesh or traced or has_effects) else 1
    per_lane = math.ceil(replicates / (mesh.size if mesh else threads))
    most = _largest_tile(width, on_cpu)
    if has_effects:  # a callback would notice replicates that only pad a tile
        tile = max(size for size in range(1, min(most, per_lane) + 1) if per_lane % size == 0)
    else:
        tile = math.ceil(per_lane / math.ceil(per_lane / most))
    # The last axis fills the vector lanes, so it goes to the replicates unless they are few and the parameters many.
    axis = None if not on_cpu else -1 if tile >= np.clip(parameters / 4, _VECTOR_LANES, _FULL_VECTORS) else 0
    return Layout(threads, mesh, math.ceil(per_lane / tile), tile, axis)


def choose_turn(layout: Layout, equations: Sequence[Any]) -> tuple[int, bool]:
    """The steps in a turn, and whether a step's branches cost less to take than to decide.

    A turn's spare steps are computed for nothing. So a step that is long against a wait gets no more than it needs.
    """

    def work(equation: Any) -> float:
        if not has_known_cost(equation):
            return math.inf
        name, sizes = equation.primitive.name, [atom.aval.size for atom in (*equation.invars, *equation.outvars)]
        inner = sum(work(e) for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
        own = math.prod(sizes) ** 0.5 / 8 if name in ("dot_general", "conv_general_dilated") else sum(sizes[-1:])
        return inner * equation.params.get("length", 1) or max(layout.tile * own, _OPERATION)

    if layout.axis is not None or sum(map(work, equations)) > 64 * _WAIT:
        return 1, False
    return TURN, all(work(equation) <= _WAIT for equation in equations if equation.primitive.name == "cond")


def _largest_tile(width: int, on_cpu: bool) -> int:
    elements = _CPU_TILE_ELEMENTS if on_cpu else _ACCELERATOR_TILE_ELEMENTS
    most = 2 ** round(math.log2(max(1, elements / width)))
    if not on_cpu:
        return min(most, _ACCELERATOR_TILE_LIMIT)
    # Full vectors are worth a tile that overflows the cache a few times.
    return min(max(most, _FULL_VECTORS), _CPU_TILE_LIMIT) if 4 * most >= _FULL_VECTORS else most


def is_cpu(mesh: Mesh | None) -> bool:
    return _platform(mesh) == "cpu"


def _platform(mesh: Mesh | None) -> str:
    return mesh.devices.flat[0].platform if mesh else jax.default_backend()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def make_mesh(devices: Sequence[Any] | Mesh | None) -> Mesh | None:
    """One axis over `devices`, or None where that is just the default device."""
    if devices is None:
        return None
    found = list(np.ravel(devices.devices if isinstance(devices, Mesh) else np.array(devices, dtype=object)))
    if not found or not all(isinstance(device, jax.Device) for device in found) or len(set(found)) < len(found):
        raise ValueError(
            f"`devices` must be a mesh or a list of distinct devices, like `jax.devices()`, not {devices!r}."
        )
    return None if found == jax.local_devices()[:1] and jax.default_device.value is None else Mesh(found, (AXIS,))
