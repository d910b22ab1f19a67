"""The measurements of one of `auto`'s steps, as comparisons of two points, whatever kind the loss is."""

import jax.numpy as jnp

from jspsa._core import trees
from jspsa._core.keys import Seed
from jspsa._core.types import Array, Tree
from jspsa._measuring.objective import Objective
from jspsa._methods.auto.estimates import Readings, finite_mean
from jspsa._methods.auto.plan import Plan, real


def compare(
    objective: Objective, plan: Plan, x: Array, start: Array, moves: Array, level: Array, seed: Seed
) -> Readings:
    """Measure `x` plus each of `moves` against `x` minus it; but in a check, `x` against itself or `start`."""
    batch, rows = plan.batch, plan.rows

    def point(row: Array, is_second: Array | bool) -> Tree:
        side = jnp.where(plan.is_check(row) | (plan.is_anchor(row) & is_second), 0, jnp.where(is_second, -1, 1))
        probe = x + real(side) * moves[row if len(moves) > 1 else 0]
        return trees.unravel(jnp.where(plan.meets_start(row) & is_second, start, probe), objective.like)

    if batch.is_difference:
        sides, shared = (lambda i: point(i, False), lambda i: point(i, True)), batch.round if batch.paired else 1
        first = real(objective.measure_pairs(*sides, batch.cost, seed, shared=shared))
        second = jnp.zeros_like(first)
    else:
        shared = 2 * batch.round if batch.paired else 1
        values = real(objective.measure(lambda i: point(i >> 1, i & 1 == 1), batch.cost, seed, shared=shared))
        first, second = values.reshape(-1, 2).T

    is_check, meets_start = plan.is_check(rows), plan.meets_start(rows)
    is_pair, half, mean = ~is_check & ~plan.is_anchor(rows), first / 2 - second / 2, first / 2 + second / 2
    measured, checks = finite_mean(_only(is_check, jnp.where(meets_start, first, mean)))
    level = jnp.where(checks > 0, measured, level)
    here = jnp.repeat(first[:: batch.round], batch.round)[: len(first)] if batch.paired else level
    if batch.is_difference:
        slopes, curvatures = half, jnp.roll(_only(plan.is_anchor(rows), first), -1) - half
    else:
        # Where one side failed, the other is followed only if it is lower. So the iterate can leave a wall.
        one_sided = jnp.where(jnp.isnan(first), -jnp.minimum(second - here, 0), jnp.minimum(first - here, 0))
        slopes, curvatures = jnp.where(jnp.isnan(half), one_sided, half), mean - here
    return Readings(
        slopes=_only(is_pair, slopes),
        curvatures=_only(is_pair, curvatures),
        repeats=_only(is_check & ~meets_start, half),
        leads=_only(meets_start, second - first),
        level=level,
        misses=_only(~jnp.any(is_pair & jnp.isfinite(half)), jnp.sum(real(is_pair))),
        has_failed=jnp.any(is_check & jnp.isnan(first)),
    )


def _only(wanted: Array, values: Array) -> Array:
    return jnp.where(wanted, values, jnp.nan)
