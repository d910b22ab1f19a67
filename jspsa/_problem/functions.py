"""The user's own functions: traced anew at each call, and checked for what a trace would get wrong."""

import dataclasses
import pickle
import random
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import jax
import numpy as np

from jspsa._core import checks
from jspsa._core.checks import nearest_name, warn
from jspsa._core.types import Array, Loss, Tree
from jspsa._losses.host_function import HostFunction
from jspsa._losses.loss import Signature, Wrapped
from jspsa._problem.cache import Cache
from jspsa._problem.traced import Traced, trace

_steady = Cache(256)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StandIn(HostFunction):
    """All that a trace needs to know of a loss that is measured elsewhere."""

    seeded: bool

    def is_seeded(self, points: int) -> bool:
        return self.seeded

    def takes(self, points: int) -> Signature:
        return Signature()

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("This loss is measured elsewhere.")

    start = __call__


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedLoss(Wrapped):
    """A JAX loss that was traced, with the numbers among its extras."""

    function: Traced
    extras: list[Any]
    seeded: bool = dataclasses.field(metadata={"static": True})

    def is_seeded(self, points: int) -> bool:
        return self.seeded

    def __call__(self, *points: Tree, key: Array) -> Array:
        return self.trace(points, key)

    def trace(self, points: tuple[Tree, ...], key: Array) -> Array:
        return self.function([leaf for leaf in jax.tree.leaves(points) if not callable(leaf)], key, self.extras)


def trace_steadily(name: str, remedy: str, function: Callable[..., Tree], *args: Tree) -> Traced:
    """`trace`, with a warning if the function draws random numbers that the trace would freeze."""
    before = _global_draws()
    traced = trace(function, *args)
    drew = _global_draws() != before
    verdict: list[bool] = _steady.get(list, traced)
    if not verdict and not drew:  # a function is traced a second time only until it has shown to be steady
        again = trace(function, *args)
        drew = traced.literals() != again.literals() or not _equal(traced.constants, again.constants)
        verdict.extend([] if drew else [True])
    if drew:
        warn(
            f"{name} changes from call to call, as when it draws from `numpy.random`, but JAX calls it once and keeps "
            f"what it drew: the noise is frozen, and the result and its error bars are those of one draw. {remedy}"
        )
    return traced


def _global_draws() -> Any:
    # A function under `jit` is not traced again, so only the generators show that it drew.
    return pickle.dumps(np.random.get_state(legacy=False)), random.getstate()  # noqa: NPY002


def _equal(first: list[Any], second: list[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        if a is b or checks.is_traced(a, b) or jax.dtypes.issubdtype(a.dtype, jax.dtypes.extended):
            return True
        return np.asarray(a).tobytes() == np.asarray(b).tobytes()

    return len(first) == len(second) and all(map(same, first, second))


def signature_of(function: Loss, points: int) -> Signature:
    return function.takes(points) if isinstance(function, HostFunction) else Signature.of(function, points)


def warn_of_unused_extras(names: Iterable[str], functions: Iterable[tuple[Loss, int]], update: Loss) -> None:
    """`functions` are those that are measured, each with its number of points."""
    signatures = [signature_of(*pair) for pair in functions]
    if any(signature.takes_all for signature in signatures):
        return
    taken = sorted(frozenset().union(*(signature.names for signature in signatures)) - {"key", "seed", "rng"})
    for name in names:
        if not any(name in signature.names for signature in (*signatures, Signature.of(update, 3))):
            warn(f"`extras` holds `{name}`, which the loss does not take. {nearest_name(name, taken)}")
