"""Refusing a chain whose blocks are in the wrong order.

It gets a dry run: its first steps are taken on a slope of +1 and of -1, with no measurement. The difference shows what
kind of updates each block gets, free of anything that is added alike to both, such as noise or weight decay.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.checks import warn
from jspsa._core.types import Array, Method, Tree
from jspsa._measuring import order
from jspsa._measuring.order import DryRun, Kind, Role
from jspsa._problem.traced import compiled_call, trace

_STEPS = 12  # enough to get past a warm-up's zero, a short accumulation, or the uphill steps of `optax.contrib.sam`
_ESTIMATE, _GAIN = "jspsa.estimate_gradient(c)", "jspsa.robbins_monro(a)"
_FOREIGN = "an Optax transformation"


def check_order(method: Method, like: Tree, bounded: bool, extras: Mapping[str, Any]) -> None:
    """For parameters that are shaped `like` those of the run."""
    if getattr(method.update, "role", None) in (order.METHOD, order.SEARCH):  # it is a whole method
        return
    blocks: list[tuple[str, Role]] = []
    program = trace(lambda: _slopes(optax.with_extra_args_support(method), like, bounded, extras, blocks))
    if checks.is_traced(program):  # as in a sweep, whose gains have no values yet
        return
    with jax.ensure_compile_time_eval():
        *slopes, last = np.asarray(compiled_call(program)).T

    source, constraint, measurer = _FOREIGN, None, None  # `source` gave the updates their kind
    emitted: Kind | None = None
    for (name, role), slope in zip(blocks, slopes, strict=True):
        kind = _kind(slope)
        source = source if kind is emitted else _FOREIGN
        if role.takes is Kind.NOTHING and constraint:
            raise ValueError(f"{_ignores(name, f'`{constraint}`')} {_right_chain(constraint)}")
        if role.takes is Kind.NOTHING and np.any(np.abs(slope) > 0):
            warn(f"{_ignores(name, source)} {_right_chain(name)}")
        elif role.takes not in (None, Kind.NOTHING) and measurer and kind not in (None, role.takes):
            _misplaced(name, role, source)
        if measurer and role.wraps:
            warn(f"`{measurer[0]}` measures at the mean, since it stands outside `{name}`. {_right_chain(name)}")
        if measurer and role.constrains and measurer[1].own_points:
            message = f"`{measurer[0]}` keeps its own points, so `{name}` changes only the answer, and not the search."
            warn(f"{message} Give the driver `projection`, add a penalty to the loss, or use `spsa`.")
        measurer = (name, role) if role.takes is Kind.NOTHING else measurer
        constraint = name if role.constrains else constraint
        if role.emits and (role.takes is Kind.NOTHING or role.emits is not kind):
            source, emitted = f"`{name}`", role.emits

    if measurer and _kind(last) is Kind.GRADIENT:
        raise ValueError(
            f"`method` ends in the gradient from {source}, and adding that to the parameters climbs the loss. "
            f"Follow it with a step gain, as in `optax.chain({_ESTIMATE}, optax.sgd(0.1))`."
            if emitted is Kind.GRADIENT
            else "`method` climbs the loss: it has two step gains, such as `optax.sgd` after `jspsa.spsa`. "
            f"{_right_chain('method')} To maximize, give `maximize=True`."
        )


def _slopes(method: Method, like: Tree, bounded: bool, extras: Mapping[str, Any], blocks: list[Any]) -> Array:
    """A row for each step: how the updates that each of `blocks` gets, and the last ones, change with the slope."""
    params = jax.tree.map(lambda leaf: jnp.ones(np.shape(leaf), jnp.result_type(leaf)), like)
    first = method.init(params)

    def step(state: Any, sign: Array) -> tuple[Any, Array]:
        run, given = DryRun(sign), jax.tree.map(lambda leaf: jnp.full_like(leaf, sign), params)
        bounds = {"lower": -np.inf, "upper": np.inf} if bounded else {}
        updates, state = method.update(given, state, params, value_fn=run, key=jax.random.key(0), **bounds, **extras)
        blocks[:] = [(name, role) for name, role, _ in run.seen]
        sums = [0.0 if tree is given else jnp.sum(trees.ravel(tree)) for *_, tree in [*run.seen, (updates,)]]
        return trees.cast_like(state, first), jnp.stack(sums)

    def run(sign: Array) -> Array:
        return lax.scan(step, trees.cast_like(first, first), jnp.full(_STEPS, sign))[1]

    up, down = lax.map(run, jnp.array([1.0, -1.0]))
    return up - down


def _kind(slopes: np.ndarray) -> Kind | None:
    signs = set(np.sign(slopes).tolist()) - {0}
    return Kind.GRADIENT if signs == {1} else Kind.STEP if signs == {-1} else None


def _ignores(name: str, earlier: str) -> str:
    return f"`{name}` measures the loss and ignores its incoming updates, so {earlier} before it has no effect."


def _misplaced(name: str, role: Role, earlier: str) -> None:
    """Refuse, or warn of, a block that was given the other kind of updates."""
    takes, given = ("gradient", "step") if role.takes is Kind.GRADIENT else ("step", "gradient")
    message = f"`{name}` acts on a {takes}, but gets a {given} from {earlier}. {_right_chain(name)}"
    if not role.lenient:
        raise ValueError(message)
    warn(message)


def _right_chain(name: str) -> str:
    if name == "average_iterates":
        return f"Write `jspsa.average_iterates(optax.chain({_ESTIMATE}, {_GAIN}))`, or wrap a named method."
    if name in ("robbins_monro", "kesten"):
        return f"Write `optax.chain({_ESTIMATE}, jspsa.{name}(a))`: a named method has a step gain of its own."
    if name == "add_penalty":
        return f"Write `optax.chain({_ESTIMATE}, jspsa.add_penalty(...), {_GAIN})`, or end with an Optax optimizer."
    if name in ("project", "block_by_size", "block_by_loss", "keep_in_bounds"):
        return f"Write `optax.chain({_ESTIMATE}, {_GAIN}, jspsa.{name}(...))`, or put it after a named method."
    return (
        f"A chain has one estimate, then changes to the gradient, one step gain, and changes to the step, as in "
        f"`optax.chain({_ESTIMATE}, optax.clip(1.0), {_GAIN})`. A named method is the estimate and the gain in one."
    )
