"""What a method owes to the tools that are used around it in a training loop."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jspsa._core.ledger import Ledger
from jspsa._core.loss import Signature
from jspsa._core.types import Loss, Tree
from jspsa._core.warn import warn

_STAND_IN = (1, 3, 1)  # a shape that a state's own vectors and matrices never have
_DRIVER_OPTIONS = ("maximize", "scale", "integer", "log", "bounds")


def is_placeholder(params: Tree) -> bool:
    """Whether `init` is being asked by `optax.tree_map_params` where its state holds copies of the parameters."""
    return type(params).__module__.startswith("optax.tree") and not jax.tree.leaves(params)


def taking_placeholder(init: Callable[[Tree], Any]) -> Callable[[Tree], Any]:
    """`init`, which answers `optax.tree_map_params` from the state that it gives for a small array."""

    def answer(params: Tree) -> Any:
        if not is_placeholder(params):
            return init(params)
        return jax.tree.map(lambda leaf: params if jnp.shape(leaf) == _STAND_IN else leaf, init(jnp.zeros(_STAND_IN)))

    return answer


@contextlib.contextmanager
def failures_as_nan(ledger: Ledger) -> Iterator[None]:
    """Under `jax_debug_nans`, check only the loss. Within a step, NaN stands for a measurement that was not made."""
    if not jax.debug_nans.value:
        yield
        return
    evaluate = ledger.evaluate
    ledger.evaluate = jax.debug_nans(True)(evaluate)
    try:
        with jax.debug_nans(False):
            yield
    finally:
        ledger.evaluate = evaluate


def warn_of_driver_options(loss: Loss, extras: Mapping[str, Any]) -> None:
    """Optax's chains pass every keyword to every block, so only those that are surely meant for a driver are named."""
    if given := [name for name in _DRIVER_OPTIONS if name in extras]:
        takes = Signature.of(loss, 1)
        for name in () if takes.takes_all else sorted(set(given) - takes.names):
            message = f"`update` does not use `{name}`, and the loss does not take it. Apply it in the loss"
            warn(f"{message}, or use `jspsa.minimize`. Bounds are `lower=` and `upper=`.")
