"""The wrapper that reports the mean of a method's iterates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jspsa._core import checks, trees
from jspsa._core.space import make_box
from jspsa._core.types import Array, Method, Tree
from jspsa._measuring import order
from jspsa._measuring.recipe import recipe
from jspsa._transforms.bounds import bounded
from jspsa._transforms.reading import require_params


class AveragingState(NamedTuple):
    count: Array  # type: ignore[assignment]
    iterate: Tree  # where the wrapped method is
    memory: Tree  # the mean so far, or with a window, a ring of the last iterates
    inner: Any


@recipe
def average_iterates(method: optax.GradientTransformation, *, window: int | None = None, start: int = 0) -> Method:
    """Run `method` on a copy of the parameters, and move the parameters to the mean of its iterates (Polyak, 1990).

        x̄_k = (x_0 + ... + x_k) / (k + 1)

    It measures nothing. With `alpha` below 1 it reaches the best asymptotic accuracy without the best `a`. It helps
    when the iterates hover around the optimum, and hurts while they still approach it from one side: then set
    `start` or `window`.

    Wrap the whole method, estimator included, so that it measures at its own iterate. That is `state.iterate`, and
    a gradient that you pass in yourself must be taken there.

    Args:
        method: Any Optax transformation that emits steps.
        window: Average only this many of the latest iterates. They are all stored, and read at every step.
        start: Leave out the iterates before this step. Until then the parameters follow the method.

    Examples:
        >>> import jax, jax.numpy as jnp, jspsa
        >>> loss = lambda x, key: jnp.sum((x - 1) ** 2) + jax.random.normal(key)
        >>> method = jspsa.average_iterates(jspsa.spsa(a=0.3, c=1.0), start=100)
        >>> bool(abs(jspsa.minimize(loss, [0.0, 0.0], method, key=0, steps=4000).x - 1).max() < 0.03)
        True
    """
    if not isinstance(method, optax.GradientTransformation):
        raise TypeError(f"`method` must be an Optax transformation, such as `jspsa.spsa(0.1, 0.1)`, not {method!r}.")
    inner = optax.with_extra_args_support(method)
    window = None if window is None else checks.whole("window", window)
    checks.non_negative("start", start)

    def init(params: Tree) -> AveragingState:
        memory = jax.tree.map(jnp.array, trees.widen(params))
        if window is not None:
            checks.fits_in_memory(
                f"A window of {window:,} iterates",
                window * trees.nbytes(memory),
                "Use a smaller `window`, or `start`, which stores none.",
                spread=True,
            )
            memory = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (window, *leaf.shape)), memory)
        iterate = jax.tree.map(jnp.array, trees.cast_like(params, params))
        return AveragingState(jnp.zeros((), jnp.int32), iterate, memory, inner.init(params))

    def average(step: Tree, state: AveragingState, params: Tree, **extras: Any) -> tuple[Tree, AveragingState]:
        box = make_box(extras.get("lower"), extras.get("upper"), params)
        iterate = optax.apply_updates(state.iterate, bounded(step, state.iterate, box))
        count = optax.safe_increment(state.count)
        terms = jnp.maximum(count - start + 1, 1)
        if window is None:
            mean = memory = trees.add(state.memory, trees.add(iterate, state.memory, -1.0), 1 / terms)
        else:
            age = (count - jnp.arange(window, dtype=jnp.int32)) % window
            memory = jax.tree.map(lambda ring, x: jnp.where(_along(age == 0, x), x[None], ring), state.memory, iterate)
            mean = jax.tree.map(lambda ring, x: _mean_of(ring, age < terms, x), memory, trees.widen(iterate))
        return bounded(trees.add(mean, params, -1.0), params, box), AveragingState(count, iterate, memory, state.inner)

    averaging = order.block("average_iterates", order.ON_STEP, optax.GradientTransformationExtraArgs(init, average))

    entering = order.block("average_iterates", order.Role(wraps=True), optax.identity())

    def update(updates: Tree, state: AveragingState, params: Tree = None, **extras: Any) -> tuple[Tree, AveragingState]:
        require_params("average_iterates", params)
        updates = entering.update(updates, state, params, **extras)[0]
        step, inner_state = inner.update(updates, state.inner, state.iterate, **extras)
        return averaging.update(step, state._replace(inner=inner_state), params, **extras)

    return optax.GradientTransformationExtraArgs(init, update)


def _along(flags: Array, leaf: Array) -> Array:
    return flags.reshape(-1, *[1] * leaf.ndim)


def _mean_of(ring: Array, included: Array, latest: Array) -> Array:
    # A running sum would keep the rounding error of a far start for ever. Offsets make a constant's mean exact.
    offsets = jnp.where(_along(included, latest), ring - latest[None], 0)
    return latest + jnp.sum(offsets, axis=0) / jnp.sum(included, dtype=ring.dtype)
