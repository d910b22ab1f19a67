"""The block that keeps the parameters in their box."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jspsa._core import trees
from jspsa._core.space import Box, make_box
from jspsa._core.types import Method, Tree
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe


@recipe
def keep_in_bounds() -> Method:
    """Shorten each update so that the parameters stay between the `lower=` and `upper=` given to `update`.

    Put it last in a chain of your own. The named methods end with it, and the drivers keep any method in bounds.
    Updates come out in the parameters' dtypes.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> block, x = jspsa.keep_in_bounds(), jnp.array([0.5, 0.5])
        >>> block.update(jnp.array([2.0, 0.25]), block.init(x), x, upper=1.0)[0].tolist()
        [0.5, 0.25]
    """

    def update(
        updates: Tree, state: Any, params: Tree = None, *, lower: Any = None, upper: Any = None, **extras: Any
    ) -> tuple[Tree, Any]:
        if params is not None:
            return bounded(updates, params, make_box(lower, upper, params)), state
        if lower is not None or upper is not None:
            raise ValueError("`update` needs `params` to keep them in bounds: call `update(updates, state, params)`.")
        return updates, state

    role = order.ON_STEP._replace(needs_bounds=True)
    return order.block("keep_in_bounds", role, optax.GradientTransformationExtraArgs(optax.init_empty_state, update))


def bounded(updates: Tree, params: Tree, box: Box | None) -> Tree:
    """`updates` in the parameters' dtypes, cut where they would leave the box. A method's step ends with this."""
    if box is None:
        return trees.cast_like(updates, params)
    room = Box(*(trees.add(bound, params, -1.0) for bound in box))
    cut = trees.cast_like(room.clip(trees.widen(updates)), params)

    def inside(update: Any, x: Any, lower: Any, upper: Any) -> Any:
        # Rounding may carry x + (bound - x) just past the bound.
        outside = (x + update < lower) | (x + update > upper)
        return jnp.where(outside, jnp.nextafter(update, jnp.where(x + update < lower, jnp.inf, -jnp.inf)), update)

    return jax.tree.map(inside, cut, params, *(trees.cast_like(bound, params) for bound in box))
