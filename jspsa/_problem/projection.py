"""From a driver's `projection` to one that also keeps the bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jspsa._core import checks, trees
from jspsa._core.space import Space
from jspsa._core.types import Array, Tree
from jspsa._problem.start import Complete, as_parameters
from jspsa._problem.traced import Traced, compiled_call, trace

_MOST_ROUNDS = 1000


def with_projection(space: Space, projection: Callable[[Tree], Tree] | None, x: Tree, complete: Complete) -> Space:
    """`space` for parameters that are shaped like `x`."""
    if projection is None:
        return space
    if not callable(projection):
        raise TypeError(f"`projection` must be a function of the parameters, not {projection!r}.")

    def onto_set(point: Tree) -> Tree:
        try:
            nearest = as_parameters(projection(complete(point)))[0]
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError("JAX cannot trace `projection`. Write it with `jax.numpy`, and no Python `if`.") from error
        if jax.tree.map(jnp.shape, nearest) != jax.tree.map(jnp.shape, point):
            raise ValueError("`projection` must return the nearest point, in the structure and shapes of `x0`.")
        return trees.cast_like(nearest, point)

    def nearest(point: Tree) -> Tree:
        found = _onto_both(onto_set, space, trees.widen(point)) if space.box else onto_set(trees.widen(point))
        return trees.cast_like(found, point)

    projected = space._replace(projection=jax.tree_util.Partial(_call, trace(nearest, x)))
    if not checks.is_traced(projected, x) and not isinstance(jax.tree.leaves(x)[0], jax.ShapeDtypeStruct):
        with jax.ensure_compile_time_eval():
            _check(projected, onto_set, x)
    return projected


def _call(nearest: Traced, point: Tree) -> Tree:
    return trees.cast_like(nearest(trees.cast_like(point, nearest.result)), point)


def _onto_both(onto_set: Callable[[Tree], Tree], space: Space, point: Tree) -> Tree:
    """Dykstra's (1983) alternation between the set and the box, until the set's point lies in the box."""

    def is_outside(carry: Any) -> Array:
        rounds, found, _ = carry
        return (rounds < _MOST_ROUNDS) & ~_is_close(space.boxed(found), found, 2)

    def alternate(carry: Any) -> Any:
        rounds, found, excess = carry  # what the box has cut off so far
        shifted = trees.add(found, excess)
        excess = trees.add(shifted, space.boxed(shifted), -1.0)
        return rounds + 1, onto_set(trees.add(point, excess, -1.0)), excess

    return lax.while_loop(is_outside, alternate, (0, onto_set(point), trees.zeros(point)))[1]


def _is_close(first: Tree, second: Tree, roundings: float) -> Array:
    first, second = trees.ravel(first), trees.ravel(second)
    return jnp.max(jnp.abs(first - second)) <= roundings * jnp.finfo(first.dtype).eps * jnp.max(jnp.abs(second))


def _check(space: Space, onto_set: Callable[[Tree], Tree], x: Tree) -> None:
    """Points around the start must become ones that are in the set, and that the other arguments allow."""

    def allowed(step: Array) -> Array:
        size = jnp.max(jnp.abs(trees.ravel(space.to_method(x)))) + 1
        point = space.feasible(trees.cast_like(space.moved(x, trees.unravel(size * step, x)), x))
        is_in = _is_close(onto_set(trees.widen(point)), point, jnp.finfo(step.dtype).eps ** -0.5)
        return jnp.stack([is_in, trees.all_finite(space.to_method(point))])

    steps = np.random.default_rng(0).uniform(-1, 1, (4, trees.size(x))).astype(trees.working_dtype(x))
    is_in, is_finite = np.all(np.asarray(compiled_call(trace(jax.vmap(allowed), steps), steps)), axis=0)
    if not is_in:
        raise ValueError(
            "`projection` moves a point that it has projected, or that the bounds and `integer` then allow. It must "
            "give the nearest point of a set that reaches into the bounds, and keep whole numbers whole."
        )
    if not is_finite:
        raise ValueError("`projection` gives zero or less where `log` is set. Give those a positive `lower`.")
