"""Blocks that refuse a bad step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Method, Scalar, Tree
from jspsa._measuring import order
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import bounded
from jspsa._transforms.reading import require_updates


class BlockingState(NamedTuple):
    count: Array  # type: ignore[assignment]
    level: Array  # a measurement at the parameters; not finite until one succeeds
    blocked: Array  # steps blocked since it was made


@recipe
def block_by_size(limit: Scalar) -> Method:
    """Refuse a step that is longer than `limit`, or not finite (Spall's guidelines, as in Cotofrei's slides).

    It measures nothing. Put it last in a chain. Choose it when rare measurements are wild; if ordinary steps are too
    long it blocks them all, and `optax.clip_by_global_norm`, which shortens them, is the better guard.
    A blocked step does not count towards `xtol`.

    Args:
        limit: The greatest Euclidean length of a step, in units of `scale`.

    Examples:
        >>> import jax.numpy as jnp, jspsa
        >>> block = jspsa.block_by_size(1.0)
        >>> [block.update(jnp.array([step]), block.init(None))[0].tolist() for step in (0.5, 2.0)]
        [[0.5], [0.0]]
    """
    checks.positive("limit", limit)

    def update(updates: Tree, state: Any, params: Tree = None, *, value_fn: Any = None, **_: Any) -> tuple[Tree, Any]:
        require_updates("block_by_size", updates)
        return _keep_if(trees.norm(updates) <= limit, updates, value_fn), state

    role = order.Role(order.Kind.STEP, lenient=True)  # on a gradient it drops the wild estimates
    return order.block("block_by_size", role, optax.GradientTransformationExtraArgs(optax.init_empty_state, update))


@recipe
def block_by_loss(tolerance: Scalar = 0.0, *, refresh: int = 3) -> Method:
    """Measure the loss where a step would land, and refuse it if the loss rose (Spall, as in Cotofrei's slides).

        take the step u only if   y(x + u) ≤ y(x) + tolerance

    It adds one measurement to each step. y(x) is remembered from the step that led to x, and costs one more at the
    start and at each refresh. A loss of differences is asked for y(x + u) - y(x) itself. Put the block last in
    a chain. Choose it when the gain may be too large, or when the loss fails in places: a step to a point whose
    measurement fails is never taken. A blocked step does not count towards `xtol`.

    Args:
        tolerance: The increase to allow. About twice the standard deviation of the noise is usual.
        refresh: After this many blocked steps y(x) is measured again, so that one lucky low value cannot block every
            later step. 0 measures it at every step, for a loss that changes between steps, as with minibatches.

    Examples:
        >>> import jax.numpy as jnp, jspsa, optax
        >>> method = optax.chain(jspsa.spsa(a=5.0, c=0.1), jspsa.block_by_loss())  # without the block it diverges
        >>> bool(jspsa.minimize(lambda x: jnp.sum(x**2), [1.0, 2.0], method, key=0, steps=200).fun < 1e-4)
        True
    """
    checks.non_negative("tolerance", tolerance)
    checks.non_negative("refresh", refresh)

    def init(params: Tree) -> BlockingState:
        level = jnp.full((), jnp.inf, jnp.result_type(float))  # NaN would trip `jax_debug_nans`
        return BlockingState(jnp.zeros((), jnp.int32), level, jnp.zeros((), jnp.int32))

    def step(
        updates: Tree, state: BlockingState, params: Tree, objective: Objective, seed: Seed
    ) -> tuple[Tree, BlockingState]:
        require_updates("block_by_loss", updates)
        finite = trees.all_finite(updates)
        updates = bounded(trees.select(finite, updates, trees.zeros(updates)), params, objective.box)
        here, there = lambda _: params, lambda _: trees.add(params, updates)
        state = state._replace(count=optax.safe_increment(state.count))
        if objective.is_difference:
            change = objective.measure_pairs(there, here, 1, seed)[0]
            return _keep_if(finite & (change <= tolerance), updates, objective), state

        due = state.blocked >= refresh
        fresh = objective.measure(here, 1, seed.fold("here"), when=due | ~jnp.isfinite(state.level))[0]
        level, blocked = trees.select(jnp.isfinite(fresh), (fresh, 0), (state.level, state.blocked))
        value = objective.measure(there, 1, seed.fold("there"))[0]
        # Where the start itself keeps failing, any point that can be measured is better.
        passes = finite & jnp.where(jnp.isfinite(level), value - level <= tolerance, due & jnp.isfinite(value))
        level, blocked = trees.select(passes, (value, 0), (level, optax.safe_increment(blocked)))
        return _keep_if(passes, updates, objective), state._replace(level=level, blocked=blocked)

    return measuring("block_by_loss", init, step, order.ON_STEP)


def _keep_if(passes: Array, updates: Tree, value_fn: Any) -> Tree:
    if isinstance(value_fn, Objective):
        # An earlier block may have refused this step already, and left zeros.
        size = value_fn.ledger.reports.get("step_size", trees.norm(updates))
        value_fn.report(step_size=jnp.where(passes, size, jnp.inf))
    return trees.cast_like(trees.select(passes, updates, trees.zeros(updates)), updates)
