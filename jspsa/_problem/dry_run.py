"""A driver's call of `update`, which refuses a chain that would climb the loss.

Where Optax's own transformations have lost the marks of `order`, the chain gets a dry run: its first steps are taken on
a slope of +1 and of -1, with no measurement. The difference shows what kind of updates each block gets, free of
anything that is added alike to both, such as noise or weight decay.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jspsa._core import checks, trees
from jspsa._core.checks import warn
from jspsa._core.types import Array, Tree
from jspsa._measuring import order
from jspsa._measuring.order import DryRun, Kind, Mark, Role

_STEPS = 12  # enough to get past a warm-up's zero, a short accumulation, or the uphill steps of `optax.contrib.sam`
_LARGEST = 100_000  # parameters; a larger model is run with every axis cut short


def checked_update(method: optax.GradientTransformation, state: Any, params: Tree, **keywords: Any) -> tuple[Tree, Any]:
    """`method.update` from updates of zero. The result is a step."""
    method, zeros = optax.with_extra_args_support(method), trees.cast_like(trees.zeros(params), params)
    order.put_mark(zeros, Mark(Kind.NOTHING, "the driver", unbroken=True))
    updates, state = method.update(zeros, state, params, **keywords)
    mark = order.read_mark(updates)
    if mark is None or not mark.unbroken:
        _judge(method, params, bounded=keywords.get("lower") is not None)
    if mark is not None and mark.kind is Kind.GRADIENT:
        raise ValueError(
            f"`method` ends in the gradient from `{mark.by}`, and adding that to the parameters climbs the loss. "
            "Follow it with a step gain, as in `optax.chain(jspsa.estimate_gradient(c), optax.sgd(0.1))`."
        )
    return updates, state


def _judge(method: Any, params: Tree, bounded: bool) -> None:
    blocks: list[tuple[str, Role]] = []
    try:
        program = jax.make_jaxpr(functools.partial(_slopes, method, params, bounded, blocks))()
    except Exception:  # noqa: BLE001  (a transformation from elsewhere may need the real loss, or the real shapes)
        return
    if not blocks or checks.is_traced(program.consts):
        return
    with jax.ensure_compile_time_eval():
        *slopes, last = np.asarray(_compiled(_Text(program.jaxpr))(*program.consts)[0]).T
    earlier = "an Optax transformation"
    for (name, role), slope in zip(blocks, slopes, strict=True):
        if role.takes is Kind.NOTHING and np.any(np.abs(slope) > 0):
            warn(f"{order.ignores(name, earlier)} {order.right_chain(name)}")
        elif role.takes not in (None, Kind.NOTHING) and _kind(slope) not in (None, role.takes):
            order.misplaced(name, role, f"{earlier} before it")
    if _kind(last) is Kind.GRADIENT:
        raise ValueError(
            "`method` climbs the loss: it has no step gain, or two, such as `optax.sgd` after `jspsa.spsa`. "
            f"{order.right_chain('method')} To maximize, give `maximize=True`."
        )


def _kind(slopes: np.ndarray) -> Kind | None:
    signs = set(np.sign(slopes).tolist()) - {0}
    return Kind.GRADIENT if signs == {1} else Kind.STEP if signs == {-1} else None


def _slopes(method: Any, like: Tree, bounded: bool, blocks: list[tuple[str, Role]]) -> Array:
    """A row for each step: how the updates that each of `blocks` gets, and the last ones, change with the slope."""
    most = 2 if trees.size(like) > _LARGEST else _LARGEST
    params = jax.tree.map(lambda leaf: jnp.ones([min(n, most) for n in np.shape(leaf)], jnp.result_type(leaf)), like)
    first = method.init(params)

    def step(state: Any, sign: Array) -> tuple[Any, Array]:
        stage = DryRun(sign, jax.tree.map(lambda leaf: jnp.full_like(leaf, sign), params))
        keywords = {"value_fn": stage, "key": jax.random.key(0), "lower": -np.inf if bounded else None}
        updates, state = method.update(stage.zeros, state, params, **keywords)
        blocks[:] = [(name, role) for name, role, _ in stage.seen]
        sums = [jnp.sum(trees.ravel(tree)) if tree is not None else 0.0 for *_, tree in [*stage.seen, (updates,)]]
        return trees.cast_like(state, first), jnp.stack(sums)

    def run(sign: Array) -> Array:
        return lax.scan(step, trees.cast_like(first, first), jnp.full(_STEPS, sign))[1]

    up, down = jax.vmap(run)(jnp.array([1.0, -1.0]))
    return up - down


class _Text(str):
    """A program as a cache key, so that an equal chain compiles nothing."""

    jaxpr: Any

    def __new__(cls, jaxpr: Any) -> "_Text":
        text = super().__new__(cls, jaxpr)
        text.jaxpr = jaxpr
        return text


@functools.lru_cache(maxsize=32)
def _compiled(text: _Text) -> Any:
    return jax.jit(lambda *constants: jaxpr_as_fun(ClosedJaxpr(text.jaxpr, constants))())
