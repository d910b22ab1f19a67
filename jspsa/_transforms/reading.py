"""What the blocks share that act on incoming updates, and need no loss."""

from typing import Any

from jspsa._core.space import Space
from jspsa._core.types import Tree
from jspsa._measuring.objective import Objective


def require_updates(block: str, updates: Tree) -> None:
    if updates is None:
        raise TypeError(
            f"`{block}` acts on its incoming `updates`, but they are None. Pass them to `update`, or put it in an "
            "`optax.chain` after a block that makes them, such as `jspsa.estimate_gradient(c=0.1)`."
        )


def require_params(block: str, params: Tree) -> None:
    if params is None:
        raise ValueError(f"`{block}` needs `params`: call `update(updates, state, params)`.")


def space_of(value_fn: Any) -> Space:
    """The units that a driver has put the parameters in. A training loop has none."""
    return value_fn.space if isinstance(value_fn, Objective) else Space()
