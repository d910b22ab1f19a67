"""The step that `spsa2`, `fdsa2` and `qnspsa` share: x ← x - a_k Π(H̄)⁻¹ g, by a solve."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax

from jspsa._core import checks, magnitudes, trees
from jspsa._core.gains import warn_if_too_small
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Gain, Method, Scalar, Schedule, Tree
from jspsa._core.vectors import ratio, room
from jspsa._measuring.method import measuring
from jspsa._measuring.objective import Objective
from jspsa._methods.newton.matrix import (
    MATRIX_LIMIT,
    Average,
    absolute_eigensystem,
    check_max_step,
    check_size,
    radius,
    times,
)
from jspsa._methods.newton.probes import HessianProbes
from jspsa._transforms.bounds import bounded


class NewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    hessian: Array  # the average, before it is made positive definite; in `qnspsa`, the metric
    samples: Array
    variance: Array


def newton(
    name: str,
    a: Schedule,
    c: Schedule,
    sample: Callable[[HessianProbes, Average], tuple[Array, Average]],
    *,
    paired: bool,
    batch_size: int | None,
    max_step: Gain | None,
    start: Callable[[Tree], Average] = Average.empty,
    regularize: Callable[[Array, Average], Array] = lambda sizes, average: jnp.hypot(sizes, average.error()),
    limit: int = MATRIX_LIMIT,
) -> Method:
    """A method from `sample`, which measures a gradient and adds to the average. `regularize` lifts |eigenvalues|."""
    check_max_step(max_step)
    paired = checks.flag("paired", paired)

    def init(params: Tree) -> NewtonState:
        check_size(name, params, limit)
        warn_if_too_small(c, params)
        return NewtonState(jnp.zeros((), jnp.int32), *start(params))

    def step(_: Tree, state: NewtonState, params: Tree, objective: Objective, seed: Seed) -> tuple[Tree, NewtonState]:
        k = state.count
        gradient, average = sample(
            HessianProbes.around(objective, params, c(k), seed, paired, batch_size), Average(*state[1:])
        )
        objective.report(gradient=trees.unravel(gradient, params))

        push = -jnp.asarray(a(k), gradient.dtype) * gradient
        sizes, vectors = absolute_eigensystem(_decoupled(average.mean, objective, params, c(k)))
        sizes = regularize(sizes, average)
        rounding = jnp.finfo(sizes.dtype).eps * jnp.max(sizes)
        floor = jnp.maximum(rounding, magnitudes.norm(push) / radius(max_step, c(k), len(push), k))
        move = times(vectors, ratio(times(push, vectors), jnp.maximum(sizes, floor)))
        updates = bounded(trees.unravel(move, params), params, objective.box)
        return updates, NewtonState(optax.safe_increment(k), *average)

    return measuring(name, init, step)


def _decoupled(matrix: Array, objective: Objective, params: Tree, c: Scalar) -> Array:
    """`matrix` with only the diagonal entry for each parameter within c of a bound (Bertsekas's two-metric projection).

    A full Newton step that is cut at a bound would come to rest at the wrong point along it.
    """
    if objective.box is None:
        return matrix
    free = jnp.minimum(*room(objective.box, params)) > c
    return jnp.where(free[:, None] & free[None, :] | jnp.eye(len(matrix), dtype=bool), matrix, 0)
