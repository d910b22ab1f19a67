"""An Optax transformation from a step that measures, and what it owes to the tools around it in a training loop."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import optax

from jspsa._core.checks import warn
from jspsa._core.keys import Seed
from jspsa._core.space import Space, make_box
from jspsa._core.types import Array, Loss, Method, Tree
from jspsa._losses.loss import Signature
from jspsa._losses.response import unwrap, with_shape
from jspsa._measuring import order
from jspsa._measuring.ledger import Ledger
from jspsa._measuring.objective import Objective

_STAND_IN = (1, 3, 1)  # a shape that a state's own vectors and matrices never have
_DRIVER_OPTIONS = ("maximize", "scale", "integer", "log", "bounds", "projection", "earlier")


@runtime_checkable
class Outdated(Protocol):
    """A state as an earlier release had it, which a loop of the user's has unpickled; see `_compat`."""

    def upgraded(self, fresh: Any) -> Any: ...


def bind(params: Tree, value_fn: Any = None, lower: Any = None, upper: Any = None, **extras: Any) -> Objective:
    """The objective that the keywords of an `update` call describe."""
    if params is None:
        raise ValueError("`update` needs `params`: call `update(None, state, params, value_fn=loss, key=key)`.")
    if isinstance(value_fn, Objective):
        return value_fn
    if not callable(value_fn):
        raise TypeError(
            f"`update` needs the loss as `value_fn`, not {value_fn!r}: "
            "call `update(None, state, params, value_fn=loss, key=key)`."
        )
    extras.pop("key", None)
    warn_of_driver_options(unwrap(value_fn), extras)
    return Objective(with_shape(value_fn, (params,), extras), params, extras, Space(make_box(lower, upper, params)))


def step_seed(key: Any, tag: str, count: Array, value_fn: Any = None) -> Seed:
    """The seed of one step of one block, so that the caller may pass the same key every time."""
    if key is None:
        raise TypeError("`update` needs `key`: call `update(None, state, params, value_fn=loss, key=key)`.")
    return (value_fn.seed_type if isinstance(value_fn, Objective) else Seed).of(key).fold(tag, count)


def measuring(
    tag: str, init: Callable[[Tree], Any], step: Callable[..., tuple[Tree, Any]], role: order.Role = order.METHOD
) -> Method:
    """An Optax transformation from `step(updates, state, params, objective, seed)`. The state has a `count`."""

    def update(updates: Tree, state: Any, params: Tree = None, *, key: Any = None, **extras: Any) -> tuple[Tree, Any]:
        objective = bind(params, **extras)
        if isinstance(state, Outdated):
            state = state.upgraded(init(params))
        with failures_as_nan(objective.ledger):
            updates, state = step(updates, state, params, objective, step_seed(key, tag, state.count, objective))
        if callable(posterior := objective.ledger.reports.get("posterior")):  # a driver has the whole chain's state
            objective.ledger.reports["posterior"] = posterior, type(state)
        return updates, state

    init = init if role.emits is order.Kind.GRADIENT else taking_placeholder(init)
    return order.block(tag, role, optax.GradientTransformationExtraArgs(init, update))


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
